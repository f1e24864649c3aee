"""Generates the reference from the docstrings, and the bibliography from `references.bib`."""

import inspect
import pkgutil
import re

import griffe
from mkdocs.structure.files import File

import mcjax
from mcjax.results.base import Result
from mcjax.results.bibliography import works

MAIN = ["analyze", "effect", "corrected", "naive"]
OUTPUT = ["read", "table", "report", "Interval", "DataError", "McjaxWarning"]


class FilledDocstrings(griffe.Extension):
    """Shared text is filled in on import, so the source alone does not have it."""

    def on_function_instance(self, *, func, **_):
        if func.docstring is None:
            return
        text = func.docstring.value
        if any("documented" in str(decorator.value) for decorator in func.decorators):
            text = inspect.getdoc(pkgutil.resolve_name(func.path))
        # Griffe would show the first of a set of choices as the default.
        func.docstring.value = re.sub(r" : \{(.*)\}", r" : one of \1", text)


def entry(name, value):
    if inspect.ismodule(value):
        public = getattr(value, "__all__", None) or [
            name
            for name, member in vars(value).items()
            if inspect.isfunction(member) and member.__module__ == value.__name__ and name[0] != "_"
        ]
        return "".join(entry(f"{name}.{member}", getattr(value, member)) for member in public)
    options = f"heading: {name}\n      toc_label: {name.rpartition('.')[2]}"
    return f"::: {value.__module__}.{value.__qualname__}\n    options:\n      {options}\n\n"


def entries(*names):
    return "".join(entry(f"mcjax.{name}", getattr(mcjax, name)) for name in names)


def results(base=Result):
    yield entry(base.__name__, base)
    for child in sorted(base.__subclasses__(), key=lambda child: child.__name__):
        yield from results(child)


def pages():
    others = [n for n in mcjax.__all__ if n not in MAIN + OUTPUT and callable(getattr(mcjax, n))]
    return {
        "main": ("The main functions", entries(*MAIN)),
        "methods": ("The other methods", entries(*others)),
        "output": ("Files, tables and plots", entries(*OUTPUT, "datasets", "plots")),
        "results": ("Results", "".join(results())),
        "pure": ("On arrays", entries("pure")),
        "engine": ("The engine", entries("engine")),
        "simulation": ("Studies", entries("simulation")),
        "bibliography": ("Bibliography", "\n\n".join(sorted(work.text() for work in works()))),
    }


def on_files(files, config):
    for name, (title, body) in pages().items():
        files.append(File.generated(config, f"reference/{name}.md", content=f"# {title}\n\n{body}"))
