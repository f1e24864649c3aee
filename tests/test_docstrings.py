"""`help()` is a reference: it describes each public function whole, and its examples run."""

import doctest
import inspect
import re
from importlib import import_module

import matplotlib.pyplot as plt
import pytest
from test_structure import promised

import mcjax
from mcjax.docstrings import described_parameters
from mcjax.results.bibliography import works

MODULES = ["", ".datasets", ".engine", ".plots", ".pure", ".simulation"]
# These implement no published method.
WITHOUT_SOURCE = re.compile(
    r"mcjax\.(analyze|read|report|table|datasets\.load|plots\.\w+|simulation\.\w+"
    r"|engine\.(bootstrap|delta_method|evaluate|invert|least_squares)|models\.cells\.\w+"
    r"|simulation\.designs\.partly_unknown)"
)


def module(suffix):
    return getattr(mcjax, suffix[1:]) if suffix else import_module("mcjax")


EXPORTED = {
    f"mcjax{suffix}.{name}": value
    for suffix in MODULES
    for name in module(suffix).__all__
    if callable(value := getattr(module(suffix), name))
}
PUBLIC = EXPORTED | dict(promised())
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]


def sections(text):
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def names_a_source(text):
    """Whether a work of the bibliography is cited by its first author and its year."""
    text = " ".join(text.split())
    cited = ((work.text().split(",")[0], work.fields.get("year")) for work in works())
    return any(re.search(rf"{author}[^.;]{{0,60}}{year}", text) for author, year in cited)


def lacking(function, needs_source=True, needs_example=True):
    text = inspect.getdoc(function) or ""
    found, parameters = sections(text), inspect.signature(function).parameters
    entries = found.get("Parameters", "") + found.get("Other Parameters", "")
    # An entry describes nothing unless some text follows its head.
    described = described_parameters("\n".join(re.findall(r"^(\S.*)\n +\S", entries, re.M)))
    wanted = ["Raises", *["Examples"] * needs_example]
    if inspect.signature(function).return_annotation is not None:
        wanted.append("Returns")
    return [
        *(name for name in parameters if name not in described),
        *(title for title in wanted if not found.get(title, "").strip()),
        *["a source"] * (needs_source and not names_a_source(text)),
        *re.findall(r"^\{\w+\}$", text, re.MULTILINE),
    ]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_described_whole(name):
    assert not lacking(PUBLIC[name], not WITHOUT_SOURCE.fullmatch(name), name in EXPORTED)


def test_what_a_docstring_lacks_is_noticed():
    def function(a, b, c):
        """After Nobody (2018).

        Parameters
        ----------
        a : int
            Described.
        b : int
        {shared}
        """

    expected = ["b", "c", "Raises", "Examples", "Returns", "a source", "{shared}"]
    assert lacking(function) == expected


def test_every_class_has_a_docstring_of_its_own():
    classes = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
    generated = [n for n, c in classes.items() if (c.__doc__ or "").startswith(f"{c.__name__}(")]
    assert not generated and all(value.__doc__ for value in classes.values())


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    results, path, attribute = [], *name.rpartition(".")[::2]

    def recording(*args, **options):
        results.append(PUBLIC[name](*args, **options))
        return results[-1]

    if name in EXPORTED and name in FUNCTIONS:
        monkeypatch.setitem(vars(module(path.removeprefix("mcjax"))), attribute, recording)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(False, optionflags=doctest.NORMALIZE_WHITESPACE)
    outcome = runner.run(test, out=(report := []).append)
    plt.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)
    assert results or name not in EXPORTED or name not in FUNCTIONS, "It never calls the function."
