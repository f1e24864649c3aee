"""The point estimators that a study can name. Each adapts a pure model to `Outcome`s."""

import jax.numpy as jnp

from mcjax import pure
from mcjax.engine.observations import Rows
from mcjax.engine.status import Status
from mcjax.methods.late import model as late_model
from mcjax.simulation.adapters import Adapter, effect_and_rates, wald
from mcjax.simulation.outcome import Outcome, Outcomes, outcomes
from mcjax.simulation.sample import SharedSample
from mcjax.summaries.cells import CellMoments, cell_moments

DEGREE = 3  # enough for nearly every model, so that they share one pass over the rows


def ols(sample: SharedSample) -> Outcomes:
    if sample.instrument_values is None:
        own = sample.apply(pure.naive, z=sample.draw.t, n_z=2)  # T as its own instrument
        return wald(own)
    fit = sample.standardised().linear
    return {"beta": sample.in_units(Outcome(fit.ols, jnp.sqrt(fit.ols_variance)))}


def iv(sample: SharedSample) -> Outcomes:
    """2SLS and, for a binary instrument, the first stage of the reported treatment."""
    if sample.instrument_values is None:
        return wald(sample.apply(pure.naive, **sample.instruments()))
    fit = sample.standardised().linear
    # A small sample can have no first stage at all, and then IV divides by rounding error.
    status = jnp.where(fit.first_stage_f < jnp.finfo(float).eps, Status.SINGULAR, Status.OK)
    found = {"beta": sample.in_units(Outcome(fit.iv, jnp.sqrt(fit.iv_variance), status=status))}
    if sample.n_z == 2:
        found["first_stage"] = Outcome(fit.first_stage[0], jnp.sqrt(fit.covariance[1, 1]))
    return found


higher_moments = Adapter("higher_moments", effect_and_rates)


def late(sample: SharedSample, rates: str = "equal", auxiliary_values: int = 2) -> Outcomes:
    n_v = sample.auxiliary_values(rates, auxiliary_values)
    return effect_and_rates(
        sample.apply(pure.late, auxiliary=sample.auxiliary(), n_v=n_v, rates=rates)
    )


def late_cells(sample: SharedSample, rates: str, auxiliary_values: int) -> CellMoments:
    n_v = sample.auxiliary_values(rates, auxiliary_values)
    return sample.standardised(n_v).cells(late_model.cell_degree(n_v, rates), auxiliary=True)


def late_as_published(sample: SharedSample) -> Outcomes:
    """The bounded search of Yanagi's tables, on the outcome as it was drawn."""
    row = sample.row(sample.auxiliary_values("equal", 2))
    cells = cell_moments(Rows(row), 2, 2, degree=1)
    return outcomes(late_model.estimate_as_published(cells, jnp.ptp(row.y)))
