"""The report's command, as each system's shell reads it."""

import shlex
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax.cli.quoting import command_line


@given(st.lists(st.text("ab ~[]|'\"$`\\%", max_size=8), min_size=1, max_size=3))
def test_a_posix_shell_reads_back_the_words(words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", "linux")
        line = command_line(words)
    assert shlex.split(line) == words


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\data\card.csv", r"C:\data\card.csv"),
        ("y ~ x | state | t ~ z", '"y ~ x | state | t ~ z"'),
        ("C:\\my files\\", r'"C:\my files\\"'),
        ('y ~ I(g == "a")', '"y ~ I(g == ""a"")"'),
        ("%a%", '""^%"a"^%""'),
        ("", '""'),
    ],
)
def test_windows_gets_its_own_quotes(word, quoted):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = command_line(["mcjax", word])
    assert line == f"mcjax {quoted}"
