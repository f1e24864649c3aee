"""Advice fits where the user is: keywords in Python, flags in the command."""

import pickle

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcjax
from mcjax.cli import main
from mcjax.errors import DataError, command_wording, warn, worded

FLAGS = dict.fromkeys(("--treated", "--by", "--alpha0", "--restriction", "--header-row"), False)
FLAGS["--missing"] = True


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("as in treated='yes'.", "as in --treated yes."),
        ('as in treated="Don\'t know".', 'as in --treated "Don\'t know".'),
        (
            "Split it with by=. Or give header_row=, too",
            "Split it with --by. Or give --header-row, too",
        ),
        ("header_row=1,000, or header_row=2.", "--header-row 1,000, or --header-row 2."),
        (
            "restriction='alpha0=0' and alpha0=(0.1, 0.2)",
            '--restriction "alpha0=0" and --alpha0 0.1 0.2',
        ),
        ("pass missing=[-9, 'n]a'] to mcjax.read.", 'pass --missing -9 --missing "n]a".'),
        (
            "(with missing={'age': [98, 99]} in mcjax.read)",
            '(with --missing "age=98" --missing "age=99")',
        ),
        ("A row's by= and Ura's 'by=x'", "A row's --by and Ura's 'by=x'"),
        ("At z=1, I(by==1) has rates='equal'", "At z=1, I(by==1) has rates='equal'"),
    ],
)
def test_keywords_become_the_running_commands_flags(python, command):
    with command_wording(FLAGS):
        assert worded(python) == worded(command) == command
        assert str(pickle.loads(pickle.dumps(DataError(python)))) == command
        with pytest.warns(mcjax.McjaxWarning) as caught:
            warn(python)
    assert str(caught[0].message) == command
    assert str(DataError(python)) == python


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.sampled_from(["by=", "treated=1", "'", '"', " ", "\\", "x", "[", "\n"])))
def test_the_users_own_text_is_never_reworded(parts):
    name = "".join(parts)
    with command_wording(FLAGS):
        assert worded(f"There is no {name!r}. Use by=.") == f"There is no {name!r}. Use --by."


def test_the_same_fault_is_worded_for_each_front_end(tmp_path, capsys):
    path = tmp_path / "data.csv"
    path.write_text("y,t,z\n" + "".join(f"{i},{'ab'[i % 3 > 0]},{i % 2}\n" for i in range(40)))
    assert main(["analyze", str(path), "y ~ [t ~ z]"]) == 2
    assert capsys.readouterr().err.endswith("as in --treated b.\n")
    with pytest.raises(DataError, match=r"as in treated='b'\.$"):
        mcjax.naive("y ~ [t ~ z]", path)
