"""The designs that a study can name, and the values that their parameters may take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.errors import DataError
from mcjax.simulation.designs import dgj, heterogeneous, hs, partly_unknown, yanagi
from mcjax.simulation.resampling import Population


def _check_range(setting: dict[str, Any], names: str, low: float, high: float) -> None:
    for name in names.split():
        if not low <= setting[name] <= high:
            raise DataError(f"{name}={setting[name]!r} must lie between {low:g} and {high:g}.")


def _check_rates(setting: dict[str, Any], first: str = "alpha0", second: str = "alpha1") -> None:
    _check_range(setting, f"{first} {second}", 0, 1)
    if setting[first] + setting[second] >= 1:
        raise DataError(
            f"{first}={setting[first]!r} and {second}={setting[second]!r} must sum to less than 1."
        )


def _check_dgj(setting: dict[str, Any]) -> None:
    _check_reports(setting)
    _check_range(setting, "take_up0 take_up1 share", 0, 1)
    _check_range(setting, "rho", -1, 1)


def _check_reports(setting: dict[str, Any]) -> None:
    _check_rates(setting)
    given = {name: value for name, value in setting.items() if value is not None}
    second = {f"second_{name}": setting[name] for name in ("alpha0", "alpha1")}
    _check_rates(second | given, *second)
    for name in ("checked", "checked_treated"):
        if not 0 < given.get(name, 1) <= 1:
            raise DataError(f"{name}={given[name]!r} must be a share above 0 and at most 1.")
    if "checked_treated" in given and "checked" not in given:
        raise DataError("checked_treated needs checked, the chance where the report is 0.")
    if (rows := given.get("validation_rows", 2)) < 2 or rows % 1:
        raise DataError(f"validation_rows={rows!r} must be a whole number of at least 2.")


def _check_heterogeneous(setting: dict[str, Any]) -> None:
    _check_reports(setting)
    _check_range(setting, "take_up0 take_up1 share", 0, 1)


def _check_population(setting: dict[str, Any]) -> None:
    _check_reports(setting)
    _check_range(setting, "differential", -1, 1)
    if (1 + abs(setting["differential"])) * max(setting["alpha0"], setting["alpha1"]) > 1:
        raise DataError(
            f"differential={setting['differential']!r} would raise a rate above 1. Bring it "
            "nearer to 0."
        )


def _check_partly_unknown(setting: dict[str, Any]) -> None:
    _check_range(setting, "alpha0 alpha1 unknown0 unknown1", 0, 1)


def _check_hs(setting: dict[str, Any]) -> None:
    _check_range(setting, "alpha_sum0 alpha_sum1 alpha_sum2", 0, 1)
    _check_range(setting, "rho", -1, 1)
    _check_range(setting, "sd0 sd1", 0, np.inf)
    for j in range(3):
        _check_range(setting, f"alpha0{j}", 0, setting[f"alpha_sum{j}"])
    if setting["errors"] == "binary":
        _check_range(setting, "intercept", 0, 1)
        _check_range(setting, "beta", -setting["intercept"], 1 - setting["intercept"])
        if setting["rho"] != 0:
            raise DataError(f"rho={setting['rho']!r} must be 0 where errors='binary'.")


def _check_yanagi(setting: dict[str, Any]) -> None:
    if setting["design"] not in range(1, 7):
        raise DataError(f"design={setting['design']!r} must be a whole number from 1 to 6.")


class BuiltIn(NamedTuple):
    function: Callable[..., Any]
    check: Callable[[dict[str, Any]], None]  # of a setting, with the defaults filled in
    instrument_values: int | None  # None where the instrument is not discrete


DESIGNS = {
    "dgj": BuiltIn(dgj, _check_dgj, 2),
    "partly_unknown": BuiltIn(partly_unknown, _check_partly_unknown, 2),
    "hs": BuiltIn(hs, _check_hs, 3),
    "yanagi": BuiltIn(yanagi, _check_yanagi, 2),
    "heterogeneous": BuiltIn(heterogeneous, _check_heterogeneous, 2),
}


def built_in(design: Callable[..., Any]) -> BuiltIn | None:
    if isinstance(design, Population):
        return BuiltIn(design, _check_population, design.n_z)
    return next((known for known in DESIGNS.values() if known.function is design), None)
