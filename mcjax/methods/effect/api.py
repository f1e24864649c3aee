"""Bounds and a confidence set for the compliers' mean effect."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn, worded
from mcjax.fitting.covariance import require_estimable
from mcjax.fitting.design import Design
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.fitting.sampling import joined_rows
from mcjax.limits import check_choice, check_level
from mcjax.methods.effect.evidence import ASSUMPTIONS, Reports, evidence_on_s
from mcjax.methods.effect.halves import Linearised, effect_sets
from mcjax.methods.effect.joining import pvalue
from mcjax.methods.effect.pooled import pooled
from mcjax.methods.rate_limits import RateLimits, describe, rate_limits
from mcjax.results.effect import Effect
from mcjax.results.interval import Interval

_DESIGN = (
    "The instrument is valid and moves everyone's true treatment the same way. Effects may differ "
    "across people. The rates of misreporting sum to less than one, and"
)
_ASSUMED = {
    "weak": f"{_DESIGN} do not depend on the instrument or the controls.",
    "nondifferential": f"{_DESIGN} do not depend on the instrument or the controls. Given the true "
    "treatment, the report says nothing more about the mean outcome.",
    "constant_rates": f"{_DESIGN} are the same for everyone, whatever their outcome, instrument "
    "and controls.",
}
_NO_LIMITS = RateLimits()


@documented
def effect(
    formula: str,
    data: Any,
    *,
    assume: str = "nondifferential",
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Effect:
    """Bounds and a confidence set for the compliers' mean effect of a misreported treatment.

    Effects may differ across people, the outcome may be binary, a count, censored or heavy-tailed,
    and the instrument may be weak. With several instruments, or a continuous one, the target is
    the weighted mean of local effects that 2SLS would estimate on the true treatment.

    The bounds are those of DiTraglia and García-Jimeno (2018), and under constant rates follow
    Frazis and Loewenstein (2003). The set is mcjax's own, after Imbens and Manski (2004).

    Parameters
    ----------
    {shared}
    assume : {"nondifferential", "weak", "constant_rates"}
        "weak": the rates of misreporting do not depend on the instrument or the controls.
        "nondifferential": also, given the true treatment, the report says nothing more about the
        mean outcome. "constant_rates": the rates are the same for everyone. Each of these three
        gives bounds at least as tight as the one before.
    by : str, optional
        A discrete column whose groups may each have their own rates. The pooled result is for the
        compliers of all groups together, and assumes no common effect.

    Returns
    -------
    Effect
        With the confidence set `beta`, the estimated `bounds` and `s`, and `pvalue(beta)`. The set
        holds the IV estimate unless `alpha0` or `alpha1` rules out that nobody misreports, and is
        empty only if the data contradict those stated rates.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> found = mcjax.effect("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> found.iv in found.beta, 0 in found.beta
    (True, False)
    """
    check_choice("assume", assume, ASSUMPTIONS)
    limits = rate_limits(restriction, alpha0, alpha1)
    fit = partial(fit_effect, assume=assume, limits=limits, level=check_level(level))
    return run(
        fit, formula, data, weights=weights, cluster=cluster, strata=strata, by=by, treated=treated
    )


def fit_effect(
    prepared: Prepared,
    *,
    assume: str = "nondifferential",
    limits: RateLimits = _NO_LIMITS,
    level: float = 0.95,
) -> Effect:
    design, sample = prepared.design, prepared.sample
    ratio, strength = design.ratio, design.effective_f
    require_estimable(design.rows, design.rows.weighted(ratio.influence), sample.names)
    if design.instruments.shape[1] == 1:
        prepared.warn_if_weak("the set of effects may be wide or unbounded", f=strength)
    design.warn_if_many_weak()
    s = evidence_on_s(design.rows, _reports(design), ratio, assume, limits)
    notes = []
    if assume == "constant_rates" and sample.controls is not None:
        notes.append(
            "A control that is computed from the report, as experience is from reported schooling, "
            "breaks constant rates and makes these bounds far too narrow."
        )
    return _result(
        design.rows,
        Linearised.of(ratio, design.inflation, s),
        strength,
        notes,
        method="effect",
        title="The compliers' mean effect",
        sample=prepared.info,
        assumptions=_ASSUMED[assume] + describe(limits),
        level=level,
        assume=assume,
    )


def _reports(design: Design) -> Reports:
    sample, net = design.sample, design.instruments
    instruments = net  # a discrete instrument's arms need only its codes
    if sample.instruments is not None:
        kept = [sample.names.instruments.index(label) for label in design.instrument_labels]
        instruments = sample.instruments[:, kept] - design.rows.mean(sample.instruments)[kept]
    t = sample.t.astype(float)
    return Reports(sample.y, t, instruments, net, sample.z, sample.n_z, sample.controls)


def _result(
    rows: Rows, linearised: Linearised, strength: float, notes: list[str], **shared: Any
) -> Effect:
    halves = linearised.halves(rows, shared["level"])
    found = effect_sets(halves, linearised.s.contradicted, shared["level"])
    if np.isnan(found.pieces).any():
        raise DataError(
            "The sampling errors overflow on these data. Check the outcome and the weights for "
            "extreme values."
        )
    beta = Interval.union(found.pieces.tolist())
    if beta.is_empty:
        notes.append(
            worded(
                "The set is empty: the data show less misreporting than was stated. Lower alpha0= "
                "or alpha1=, or assume less."
            )
        )
        warn(notes[-1])
    elif beta.width == np.inf:
        notes.append("The set is unbounded: the data do not show that the instrument moves anyone.")
    return Effect(
        **shared,
        notes=tuple(notes),
        beta=beta,
        bounds=Interval(*found.bounds),
        s=Interval(*found.s),
        iv=float(found.iv),
        first_stage_f=strength,
        _pvalue=np.zeros_like if beta.is_empty else partial(pvalue, halves),
        _pool=_pool,
        _linearised=linearised,
    )


def _pool(
    results: Mapping[Hashable, Effect], samples: Mapping[Hashable, Sample], shared: dict[str, Any]
) -> Effect:
    groups, rows = list(results.values()), joined_rows(list(samples.values()))
    whole = pooled(rows, [g._linearised for g in groups], [g.first_stage_f for g in groups])
    noise = rows.covariance(whole.influence[:, 1:])[0, 0]
    note = "The pooled set is for the compliers of all groups together, whose effects may differ."
    return _result(
        rows,
        whole,
        float(whole.first_stage**2 / max(noise, 1e-16 * whole.first_stage**2)),
        [note],
        **shared,
        assumptions=groups[0].assumptions,
        level=groups[0].level,
        assume=groups[0].assume,
    )
