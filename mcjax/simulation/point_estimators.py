"""The point estimators that a study can name. Each adapts a pure model to `Outcome`s."""

import jax.numpy as jnp

from mcjax import limits
from mcjax.engine.fit import Fit
from mcjax.engine.observations import Rows
from mcjax.engine.status import Status
from mcjax.methods.late import model as late_model
from mcjax.methods.mr_late import model as mr_late_model
from mcjax.methods.point import chen_hu_lewbel as chen_hu_lewbel_model
from mcjax.methods.point import exogenous as exogenous_model
from mcjax.methods.point import higher_moments as higher_moments_model
from mcjax.methods.point import lewbel as lewbel_model
from mcjax.methods.varying_rates import model as varying_rates_model
from mcjax.simulation.outcome import Outcome, Outcomes, outcomes
from mcjax.simulation.sample import SharedSample
from mcjax.summaries.cells import cell_moments
from mcjax.summaries.linear import LinearFit, centred, linear_fit

DEGREE = 3  # enough for nearly every model, so that they share one pass over the rows


def ols(sample: SharedSample) -> Outcomes:
    fit = _linear(sample)
    return {"beta": sample.in_units(Outcome(fit.ols, jnp.sqrt(fit.ols_variance)))}


def iv(sample: SharedSample) -> Outcomes:
    """2SLS and, for a binary instrument, the first stage of the reported treatment."""
    fit = _linear(sample)
    # A small sample can have no first stage at all, and then IV divides by rounding error.
    status = jnp.where(fit.first_stage_f < jnp.finfo(float).eps, Status.SINGULAR, Status.OK)
    found = {"beta": sample.in_units(Outcome(fit.iv, jnp.sqrt(fit.iv_variance), status=status))}
    if sample.n_z == 2:
        found["first_stage"] = Outcome(fit.first_stage[0], jnp.sqrt(fit.covariance[1, 1]))
    return found


def higher_moments(sample: SharedSample, restriction: str | None = None) -> Outcomes:
    limits.check_choice("restriction", restriction, higher_moments_model.RESTRICTIONS)
    return sample.once(
        ("higher_moments", restriction),
        lambda: _in_units(sample, higher_moments_model.estimate(sample.cells(DEGREE), restriction)),
    )


def exogenous(sample: SharedSample) -> Outcomes:
    return _in_units(sample, exogenous_model.estimate(sample.cells(DEGREE)))


def lewbel(sample: SharedSample) -> Outcomes:
    sample.need_three_values()
    return _in_units(sample, lewbel_model.estimate(sample.cells(DEGREE)))


def chen_hu_lewbel(sample: SharedSample, variant: str = "a") -> Outcomes:
    limits.check_choice("variant", variant, chen_hu_lewbel_model.VARIANTS)
    return _in_units(sample, chen_hu_lewbel_model.estimate(sample.cells(DEGREE), variant))


def varying_rates(sample: SharedSample, case: str = "endogenous") -> Outcomes:
    sample.need_three_values()
    limits.check_choice("case", case, varying_rates_model.CASES)
    cells = sample.cells(max(DEGREE, varying_rates_model.degree(case)))
    return _in_units(sample, varying_rates_model.estimate(cells, case))


def late(sample: SharedSample, rates: str = "equal", auxiliary_values: int = 2) -> Outcomes:
    cells = sample.cells(1, sample.auxiliary_values(rates, auxiliary_values))
    return _in_units(sample, late_model.estimate(cells, rates=rates))


def late_as_published(sample: SharedSample) -> Outcomes:
    """The bounded search of Yanagi's tables, on the outcome as it was drawn."""
    row = sample.row(sample.auxiliary_values("equal", 2))
    cells = cell_moments(Rows(row), 2, 2, degree=1)
    return outcomes(late_model.estimate_as_published(cells, jnp.ptp(row.y)))


def mr_late(sample: SharedSample) -> Outcomes:
    sample.need_binary_instrument()
    fit, _ = mr_late_model.estimate(Rows(sample.row(unknown=True)))
    return outcomes(fit)


def _linear(sample: SharedSample) -> LinearFit:
    cells = sample.cells(DEGREE)
    return sample.once("linear", lambda: linear_fit(cells, centred(cells, sample.n_z)))


def _in_units(sample: SharedSample, fit: Fit) -> Outcomes:
    found = outcomes(fit)
    unitless = {term: x for term, x in found.items() if term.startswith(("alpha", "first_stage"))}
    return {"beta": sample.in_units(found["beta"]), **unitless}
