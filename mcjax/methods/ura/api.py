"""Ura's bounds on the LATE, which allow misreporting that depends on the outcome."""

from collections.abc import Hashable
from functools import partial
from typing import Any

from mcjax.errors import DataError, warn
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import MAX_DRAWS, check_count, check_level, check_seed
from mcjax.methods.late.checks import INSTRUMENT, check_binary_instrument
from mcjax.methods.ura import model as ura
from mcjax.results.interval import Interval
from mcjax.results.ura import UraBounds

MAX_BINS = 50

ASSUMPTIONS = (
    f"{INSTRUMENT} Misreporting may depend on the outcome, but the instrument affects the report "
    "only through the true treatment, and moves both in the same direction."
)


def ura_bounds(
    formula: str,
    data: Any,
    *,
    bins: int = 4,
    level: float = 0.95,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> UraBounds:
    """Bounds on the local average treatment effect (Ura 2018), with a confidence interval.

    The outcome is cut into `bins` groups of about equal weight. More bins can tighten the bounds,
    and add noise that the interval pays for. With one bin the far bound is the IV estimate.
    """
    fit = partial(
        fit_ura_bounds,
        bins=check_count("bins", bins, 1, MAX_BINS),
        level=check_level(level),
        draws=check_count("draws", draws, 100, MAX_DRAWS),
        seed=check_seed(seed),
    )
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def fit_ura_bounds(
    prepared: Prepared, *, bins: int = 4, level: float = 0.95, draws: int = 5000, seed: int = 0
) -> UraBounds:
    sample = prepared.sample
    check_binary_instrument(sample, "Ura's method")
    if sample.controls is not None:
        raise DataError(
            "Ura's bounds compare whole distributions, which linear controls cannot adjust. Take "
            "the controls out of the formula, and pass a discrete one as by=."
        )
    found = ura.bounds(prepared.rows, ura.normal_draws(bins, draws, seed), bins=bins, level=level)
    beta = Interval(found.confidence_lower, found.confidence_upper).scaled(prepared.scale)
    notes = []
    if not found.direction_is_clear:
        notes.append(
            f"The first stage of {sample.names.treatment!r} on {sample.names.instrument!r} is too "
            "weak to tell its direction, so the interval allows an effect of either sign."
        )
        warn(notes[-1])
    if beta.width == float("inf"):
        notes.append("The interval is unbounded: the data do not show that there are compliers.")
    return UraBounds(
        method="ura_bounds",
        title="Bounds on the LATE under any misreporting (Ura)",
        sample=prepared.info,
        assumptions=ASSUMPTIONS,
        notes=tuple(notes),
        level=level,
        beta=beta,
        bounds=Interval(found.lower, found.upper).scaled(prepared.scale),
        itt=float(found.itt * prepared.scale),
        total_variation=float(found.total_variation),
        bins=bins,
    )
