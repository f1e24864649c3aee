"""OLS, the reduced form, the first stage and 2SLS, which take the reported treatment as true."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, indicators, namespace
from mcjax.engine.observations import Observations, Rows
from mcjax.summaries.cells import ControlNoise, Row


class Residuals(NamedTuple):
    """y, T and the instrument's dummies at each row, net of the intercept and any controls."""

    y: Array
    t: Array
    z: Array  # (rows, n_z − 1)


class LinearFit(NamedTuple):
    """The coefficients on T, and the regressions of y and of T on the instrument's dummies."""

    ols: Array
    ols_variance: Array
    iv: Array  # θ1
    iv_variance: Array
    iv_variance_homoskedastic: Array
    reduced_form: Array
    first_stage: Array
    covariance: Array  # of the reduced form and the first stage, stacked in that order
    first_stage_f: Array


def centred(data: Observations, n_z: int) -> Residuals:
    """The residuals where there are no controls."""
    row: Row = data.rows
    dummies = indicators(row.z, n_z)[:, 1:].astype(row.y.dtype)
    return Residuals(*(x - data.mean(x) for x in (row.y, row.t, dummies)))


class Regressions(NamedTuple):
    """A value for each regression. Those on the instrument have a last axis for its dummies."""

    ols: Array
    reduced_form: Array
    iv: Array
    first_stage: Array

    def side_by_side(self) -> Array:
        columns = [self.ols[None], self.reduced_form.T, self.iv[None], self.first_stage.T]
        return namespace(self).concatenate(columns).T  # each column is contiguous


def regress(data: Observations, net: Residuals) -> tuple[Regressions, Regressions]:
    """The coefficients, and their influence functions at each row."""
    y, t, z = net
    if isinstance(data, Rows):
        products = data.weighted(z).T @ z
    else:
        products = data.mean(z[:, :, None] * z[:, None, :])
    projector = (namespace(products).linalg.inv(products) @ z.T).T
    reduced_form = data.mean(projector * y[:, None])
    first_stage = data.mean(projector * t[:, None])
    fitted = z @ first_stage
    explained, spread = data.mean(fitted * t), data.mean(t * t)
    iv, ols = data.mean(fitted * y) / explained, data.mean(t * y) / spread
    influence = Regressions(
        t * (y - ols * t) / spread,
        projector * (y - z @ reduced_form)[:, None],
        fitted * (y - iv * t) / explained,
        projector * (t - fitted)[:, None],
    )
    return Regressions(ols, reduced_form, iv, first_stage), influence


def linear_fit(data: Observations, net: Residuals) -> LinearFit:
    """Robust variances without a degrees-of-freedom correction."""
    (ols, reduced_form, iv, first_stage), influence = regress(data, net)
    joint, count = data.covariance(influence.side_by_side()), len(first_stage)
    xp, explained = namespace(joint), data.mean((net.z @ first_stage) * net.t)
    # The floor makes F huge, not undefined, where the instrument predicts T without error.
    floor = xp.finfo(joint.dtype).eps * explained * np.eye(count, dtype=joint.dtype)
    wald = first_stage @ xp.linalg.solve(joint[-count:, -count:] + floor, first_stage)
    on_instrument = np.delete(np.arange(len(joint)), [0, count + 1])
    return LinearFit(
        ols,
        joint[0, 0],
        iv,
        joint[count + 1, count + 1],
        data.mean((net.y - iv * net.t) ** 2) / explained / data.n,
        reduced_form,
        first_stage,
        joint[on_instrument[:, None], on_instrument],
        wald / count,
    )


class ControlFit(NamedTuple):
    """2SLS with controls (Haider and Stephens 2022, section 4.2)."""

    net: Residuals
    adjusted: Array  # y − controls·ψ̂, with the controls centred
    controls: Array  # centred
    terms: Array  # (rows, p): each row's contribution to ψ̂ − ψ

    def noise(self, data: Rows, scale: Numeric = 1.0) -> ControlNoise:
        """For an outcome that is `adjusted` divided by `scale`."""
        by_row = None if data.second_cluster is None else self.terms / scale
        return ControlNoise(self.controls, data.unit_totals(self.terms) / scale, by_row)


def control_fit(data: Rows, controls: Array, n_z: int) -> ControlFit:
    """ψ̂, from a regression of y − θ̂1·T on the controls and the instrument's dummies.

    θ̂1 is the 2SLS estimate. With a binary instrument this is 2SLS itself. With more values, the
    dummies keep ψ̂ from absorbing the shifts in reporting that rates varying with z cause.
    """
    xp = namespace(data, controls)
    controls = controls - data.mean(controls)
    controls = controls / xp.sqrt(xp.einsum("ij,ij->j", controls, controls) / data.size)
    weighted = data.weighted(controls)
    inverse = xp.linalg.inv(weighted.T @ controls)
    stacked = xp.column_stack(centred(data, n_z))
    slopes = inverse @ (weighted.T @ stacked)
    stacked = stacked - controls @ slopes
    net = Residuals(stacked[:, 0], stacked[:, 1], stacked[:, 2:])
    fit, influence = regress(data, net)
    # Each of y, T and the dummies enters ψ̂ through its slopes on the controls, times these.
    factors = xp.concatenate(
        [xp.ones(1, stacked.dtype), -fit.iv[None], fit.iv * fit.first_stage - fit.reduced_form]
    )
    iv_error = influence.iv[:, None]
    dummy_errors = (
        influence.reduced_form - fit.iv * influence.first_stage - iv_error * fit.first_stage
    )
    terms = (weighted @ inverse) * (stacked @ factors)[:, None]
    terms -= data.weighted(xp.concatenate([iv_error, dummy_errors], axis=1)) @ slopes[:, 1:].T
    return ControlFit(net, data.rows.y - controls @ (slopes @ factors), controls, terms)
