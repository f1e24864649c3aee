"""A Monte Carlo study: a design, the settings to draw it at, and the estimators to apply."""

import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np

from mcjax import limits
from mcjax.errors import DataError, warn
from mcjax.methods.robust.options import METHODS
from mcjax.simulation.design_checks import DESIGNS, built_in
from mcjax.simulation.estimators import ESTIMATORS
from mcjax.simulation.resampling import Population

Function = Callable[..., Any]
Setting = dict[str, Any]


@dataclass(frozen=True)
class Estimator:
    function: Function
    options: dict[str, Any]
    level: float

    @property
    def built_in(self) -> bool:
        return self.function in ESTIMATORS.values()

    @property
    def supplied(self) -> tuple[str, ...]:
        """What it is handed if its signature names it."""
        return ("level",) if self.built_in else ("truth", "key", "level")


class Study:
    """What to simulate. It is checked here, and holds nothing of how or where it runs.

    Parameters
    ----------
    design : str or function
        A name in `mcjax.simulation.designs`, what `resample` returns, or your own pure function
        `design(key, n, **parameters) -> (sample, truth)`, which may be named "module:function".
    estimators : list or dict
        Methods, or for each label a method or `{"method": ..., **options}`. A method is the name of
        one of mcjax's, such as "effect", with the same options, or your own pure function
        `estimator(sample, **options) -> {term: Outcome}`. The `method` of `robust_ci` is called
        `interval` here.
    grid : dict, optional
        For each parameter of the design, a value or a list of values. All but `resample` need `n`.
    cells : list of dict, optional
        Further values. The study's settings are each of these crossed with all of `grid`.
    reps : int
        Replications of each setting.
    seed : int
        With a setting's values and a replication's number, it fixes the sample.
    level : float
        Of the intervals and tests, unless an estimator has its own.
    instrument_values : int, optional
        The number of values of z in a design of your own; by default 2.

    Raises
    ------
    DataError
        If a name or a value is not known or not allowed. The message names the key.

    Examples
    --------
    >>> from mcjax.simulation import Study
    >>> estimators = {"effect": {}, "one-sided": {"method": "effect", "restriction": "alpha0=0"}}
    >>> Study("heterogeneous", estimators, grid={"n": 1000, "alpha1": [0.1, 0.2]})
    <Study of heterogeneous: 2 settings × 1,000 replications of effect, one-sided>
    """

    def __init__(
        self,
        design: str | Function,
        estimators: Sequence[str | Function] | Mapping[str, Any],
        *,
        grid: Mapping[str, Any] | None = None,
        cells: Sequence[Mapping[str, Any]] | None = None,
        reps: int = 1000,
        seed: int = 0,
        level: float = 0.95,
        instrument_values: int | None = None,
    ) -> None:
        self.reps = limits.check_count("reps", reps, 1, limits.MAX_STUDY_REPLICATIONS)
        self.seed = limits.check_seed(seed)
        self.level = limits.check_level(level)
        self.design = _resolve("design", design, {k: v.function for k, v in DESIGNS.items()})
        self.built_in = built_in(self.design)
        if self.built_in and instrument_values is not None:
            raise DataError("instrument_values is for a design of your own. Leave it out.")
        count = 2 if instrument_values is None else instrument_values
        count = limits.check_count("instrument_values", count, 2, limits.MAX_INSTRUMENT_VALUES)
        self.instrument_values = self.built_in.instrument_values if self.built_in else count
        self.cells = [self._checked(setting) for setting in _expand(grid, cells, self.reps)]
        if len({setting_identity(setting) for setting in self.cells}) < len(self.cells):
            raise DataError(
                "The study lists a setting twice. Remove the repeat from grid or cells."
            )
        parameters = inspect.signature(self.design).parameters
        self._defaults = {
            name: parameters[name].default if name in parameters else None
            for name in dict.fromkeys(itertools.chain(*self.cells))
        }
        self.estimators = {
            label: self._estimator(label, entry) for label, entry in _labelled(estimators).items()
        }

    def __repr__(self) -> str:
        return (
            f"<Study of {function_name(self.design)}: {len(self.cells):,} settings × {self.reps:,} "
            f"replications of {', '.join(self.estimators)}>"
        )

    def cell_with_defaults(self, position: int) -> Setting:
        """A setting, and the design's default for each parameter that only other settings set."""
        return self._defaults | self.cells[position]

    def _checked(self, given: Setting) -> Setting:
        if isinstance(self.design, Population):
            given = {"n": self.design.n_rows} | given
        if "n" not in given:
            raise DataError("The key n, the number of rows of a sample, is missing from grid.")
        setting = {name: _plain(name, value) for name, value in given.items()}
        setting["n"] = limits.check_count("n", given["n"], 2, limits.MAX_STUDY_ROWS)
        defaults = _check_arguments("the design", self.design, setting, supplied=())
        if self.built_in:
            for name, value in setting.items():
                numeric = defaults[name] is None or is_traced(name, defaults[name])
                if numeric and not is_traced(name, value):
                    raise DataError(f"{name}={value!r} must be a number.")
            self.built_in.check(defaults | setting)
        return setting

    def _estimator(self, label: str, entry: Any) -> Estimator:
        options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
        where = f"estimators.{label}"
        if label == "robust_ci" and (method := options.get("method")) in METHODS:
            warn(
                f"In {where}, method={method!r} names the estimator of the published tables, whose "
                f"grid is never refined. For robust_ci's own, write interval={method!r} instead."
            )
        function = _resolve(f"{where}.method", options.pop("method", label), ESTIMATORS)
        level = limits.check_level(options.pop("level", self.level))
        estimator = Estimator(function, options, level)
        known = _check_arguments(where, function, options, estimator.supplied)
        if (
            isinstance(self.design, Population)
            and estimator.built_in
            and "auxiliary_values" in known
        ):
            if "auxiliary_values" in options:
                raise DataError(f"{where}.auxiliary_values is set by the data. Leave it out.")
            options["auxiliary_values"] = max(self.design.n_v, 2)
        return estimator


def is_traced(name: str, value: Any) -> bool:
    """Numbers are traced. Each value of n, of a text or of a boolean compiles anew."""
    return name != "n" and isinstance(value, Real) and not isinstance(value, bool)


def setting_identity(setting: Setting) -> tuple[int, int]:
    """Two words that depend on a setting's values alone, not on its place in a study."""
    values = {k: float(v) + 0.0 if is_traced(k, v) else v for k, v in setting.items()}
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:4]), int.from_bytes(digest[4:8])


def function_name(function: Function) -> str:
    if isinstance(function, Population):
        return "resample"
    names: dict[Function, str] = {d.function: name for name, d in DESIGNS.items()}
    names |= {estimator: name for name, estimator in ESTIMATORS.items()}
    function = getattr(function, "func", function)  # of a partial
    return names.get(function) or getattr(function, "__name__", type(function).__name__)


def unknown(what: str, name: object, known: Iterable[str]) -> DataError:
    known = list(known)
    nearest = get_close_matches(str(name), known, 1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return DataError(f"{what} {name!r}. {hint}The choices are: {', '.join(known) or 'none'}.")


def _resolve(key: str, value: Any, named: Mapping[str, Function]) -> Function:
    if callable(value):
        return value
    if not isinstance(value, str) or (":" not in value and value not in named):
        raise unknown(f"{key} has the unknown value", value, [*named, "module:function"])
    if value in named:
        return named[value]
    module, _, name = value.partition(":")
    try:
        function = getattr(import_module(module), name)
    except Exception as error:  # importing runs the user's code
        raise DataError(
            f"{key}={value!r} cannot be loaded ({type(error).__name__}: {error}). Name a function "
            "of a module that is installed or lies beside the study file."
        ) from error
    if not callable(function):
        raise DataError(f"{key}={value!r} is not a function.")
    return function


def _expand(grid: Any, cells: Any, reps: int) -> list[Setting]:
    grid, cells = {} if grid is None else grid, [{}] if cells is None else cells
    if not isinstance(grid, Mapping):
        raise DataError("grid must map each parameter to a value or a list of values.")
    if not (isinstance(cells, Sequence) and cells and all(isinstance(c, Mapping) for c in cells)):
        raise DataError("cells must be a list of one or more tables of parameter values.")
    lists = (list, tuple, range, np.ndarray)
    axes = {name: value if isinstance(value, lists) else [value] for name, value in grid.items()}
    for name, values in axes.items():
        if not len(values):
            raise DataError(f"grid.{name} is empty. Give it at least one value.")
        if any(name in setting for setting in cells):
            raise DataError(f"The key {name} is in both grid and cells. Keep one of them.")
    count = len(cells) * math.prod(len(values) for values in axes.values())
    if count * reps > limits.MAX_STUDY_REPLICATIONS:
        raise DataError(
            f"{count:,} settings × reps={reps:,} is above the limit of "
            f"{limits.MAX_STUDY_REPLICATIONS:,} replications. Split the grid over several studies."
        )
    return [
        {**setting, **dict(zip(axes, values, strict=True))}
        for setting in cells
        for values in itertools.product(*axes.values())
    ]


def _plain(name: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | Integral) or (isinstance(value, Real) and math.isfinite(value)):
        return value
    raise DataError(f"{name}={value!r} must be a finite number, a text or a boolean.")


def _labelled(estimators: Any) -> Mapping[str, Any]:
    if isinstance(estimators, str) or callable(estimators):
        estimators = [estimators]
    if isinstance(estimators, Sequence) and not any(isinstance(e, Mapping) for e in estimators):
        labels = [function_name(e) if callable(e) else str(e).split(":")[-1] for e in estimators]
        if len(set(labels)) < len(labels):
            raise DataError("Two estimators have the same name. Map a label of your own to each.")
        estimators = dict(zip(labels, estimators, strict=True))
    if not isinstance(estimators, Mapping) or not estimators:
        raise DataError("estimators must list one or more methods, or map labels to them.")
    return {str(label): entry for label, entry in estimators.items()}


def _check_arguments(
    where: str, function: Function, given: Mapping[str, Any], supplied: Sequence[str]
) -> dict[str, Any]:
    """Check `given` against the parameters after the function's first; return their defaults."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = {
        p.name: p.default
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in supplied
    }
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for name in given:
        if name not in named and not takes_any:
            raise unknown(f"For {where} there is no key", name, named)
    for name, default in named.items():
        if default is inspect.Parameter.empty and name not in given:
            raise DataError(f"The key {name} is missing, and {where} has no default for it.")
    return named
