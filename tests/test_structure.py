"""Imports point one way, and the public surface only grows."""

import argparse
import ast
import graphlib
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

import mcjax
from mcjax.cli import parser
from mcjax.results.base import Result

PACKAGE = Path(mcjax.__file__).parent
SURFACE = Path(__file__).parent / "formats" / "public-surface.json"
BASICS = {"errors", "limits", "atomic", "docstrings", "process", "waiting", "__version__"}
PRINTING = {"rich", "matplotlib"}
# For each part: the other parts that it may import, and the libraries that it may not.
PURE = {*BASICS, "engine", "summaries"}
FITTING = {*PURE, "runtime", "data", "results"}
RULES = {
    "engine": (BASICS, {"pandas", *PRINTING}),
    "summaries": (PURE, {"pandas", *PRINTING}),
    "runtime": ({*BASICS, "engine"}, {"pandas", "matplotlib"}),
    "data": (BASICS, {"jax"}),
    "results": (BASICS, {"jax"}),
    "fitting": (FITTING, {"argparse"}),
    "methods": ({*FITTING, "fitting"}, {"argparse"}),
    "simulation": ({*FITTING, "fitting", "methods", "pure"}, {"argparse"}),
    "cli": (
        {*BASICS, "data", "results", "runtime", "methods", "simulation"},
        {"jax", "numpy", "scipy"},
    ),
}
# In a method's folder, only these modules may know of frames, samples and results.
DATA_FACING = re.compile(r"api|\w+_api|checks")
# What the manual and the examples name, beyond the names that modules export.
PROMISED = {
    "engine.observations": "Rows",
    "engine.s_test": "Inversion Problem invert",
    "engine.subvector": "Model SubvectorTest confidence_curve minimum_resampling",
    "models.cells": "Row cell_moments",
    "models.chen_hu_lewbel": "estimate",
    "models.exogenous": "estimate",
    "models.higher_moments": "estimate",
    "models.late": "estimate estimate_as_published",
    "models.late_set": "accepts hull",
    "models.lewbel": "estimate",
    "models.mr_late": "estimate",
    "models.ura": "bounds",
    "models.varying_rates": "estimate",
    "models.varying_rates_ratios": "pvalue",
    "models.varying_rates_s_test": "hull pvalue",
    "simulation.designs": "dgj hs partly_unknown yanagi",
}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", RULES)
def test_each_part_imports_only_what_it_may(part):
    allowed, banned = RULES[part]
    for path in (PACKAGE / part).rglob("*.py"):
        for name in imports(path):
            library, *inner = name.split(".")
            assert library not in banned, f"{path} imports {name}"
            assert library != "mcjax" or inner[0] in {part, *allowed}, f"{path} imports {name}"
            assert part != "methods" or not name.startswith("mcjax.data.files"), path


def test_a_methods_mathematics_is_pure():
    for path in (PACKAGE / "methods").rglob("*.py"):
        if DATA_FACING.fullmatch(path.stem):
            continue
        for name in imports(path):
            library, *inner = name.split(".")
            assert library not in {"pandas", *PRINTING}, f"{path} imports {name}"
            if library == "mcjax":
                assert inner[0] in {"methods", "runtime", *PURE}, f"{path} imports {name}"
                assert not any(map(DATA_FACING.fullmatch, inner[1:3])), f"{path} imports {name}"


def test_imports_have_no_cycle():
    graph = {
        module: {n if n in MODULES else n.rpartition(".")[0] for n in imports(path)} & set(MODULES)
        for module, path in MODULES.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def describe(value):
    """What callers can rely on: parameters with their positions and defaults, and attributes."""
    if inspect.isclass(value):
        names = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
        inherited = {*dir(tuple), *dir(int), *dir(Exception)}
        return sorted(f".{name}" for name in names - inherited if not name.startswith("_"))
    return parameters_of(value)


def parameters_of(value):
    return [
        (p.name if p.kind == p.KEYWORD_ONLY else f"{position}:{p.name}")
        + ("" if p.default is p.empty else f"={p.default!r}")
        for position, p in enumerate(inspect.signature(value).parameters.values())
    ]


def result_classes(base=Result):
    for child in base.__subclasses__():
        yield child
        yield from result_classes(child)


def promised():
    for path, names in PROMISED.items():
        module = importlib.import_module(f"mcjax.{path}")
        yield from ((f"mcjax.{path}.{name}", getattr(module, name)) for name in names.split())


def surface():
    found = {}
    for module in (mcjax, mcjax.datasets, mcjax.engine, mcjax.plots, mcjax.pure, mcjax.simulation):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                found[f"{module.__name__}.{name}"] = describe(value)
    for path, value in promised():
        found[path] = describe(value)
        if inspect.isclass(value):  # programs build these, or unpack them by position
            found[path] += parameters_of(value)
    found |= {f"result {cls.__name__}": describe(cls) for cls in result_classes()}
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        found[f"command {name}"] = [(a.option_strings or [a.dest])[-1] for a in command._actions]
    return found


def broken_promises(current):
    pinned = json.loads(SURFACE.read_text())
    lost = {name: set(items) - set(current.get(name, ())) for name, items in pinned.items()}
    return {name: items for name, items in lost.items() if items or name not in current}


def test_the_public_surface_is_the_pinned_one():
    """To add to it, run this file as a script. Nothing pinned may ever change or go."""
    current = surface()
    assert not broken_promises(current)
    assert current == json.loads(SURFACE.read_text())


def test_type_checkers_see_every_public_name():
    assert {name.rpartition(".")[2] for name in imports(PACKAGE / "__init__.pyi")} == {
        *mcjax.__all__
    }


def test_estimators_share_their_keywords():
    functions = [f for f in map(mcjax.__getattr__, mcjax._HOMES) if inspect.isfunction(f)]
    estimators = [p for f in functions if "formula" in (p := inspect.signature(f).parameters)]
    assert len(estimators) >= 15
    for parameters in estimators:
        assert list(parameters)[:2] == ["formula", "data"]
        for name in ("weights", "cluster", "by", "treated"):
            assert (parameters[name].kind, parameters[name].default) == (
                inspect.Parameter.KEYWORD_ONLY,
                None,
            )


if __name__ == "__main__":
    if broken := broken_promises(surface()):
        raise SystemExit(f"These are public, and must stay as they are: {broken}")
    lines = (f"  {json.dumps(name)}: {json.dumps(items)}" for name, items in surface().items())
    SURFACE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
