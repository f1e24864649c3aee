"""OLS, the reduced form, the first stage and 2SLS, which take the reported treatment as true."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, indicators, namespace
from mcjax.engine.observations import Observations, Rows
from mcjax.models.cells import ControlNoise, Row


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


def linear_fit(data: Observations, net: Residuals) -> LinearFit:
    """Robust variances without a degrees-of-freedom correction."""
    xp = namespace(data, net)
    y, t, z = net
    count = z.shape[1]
    projector = z @ xp.linalg.inv(data.mean(z[:, :, None] * z[:, None, :]))
    reduced_form = data.mean(projector * y[:, None])
    first_stage = data.mean(projector * t[:, None])
    fitted = z @ first_stage
    explained, spread = data.mean(fitted * t), data.mean(t * t)
    iv, ols = data.mean(fitted * y) / explained, data.mean(t * y) / spread
    influence = [
        (t * (y - ols * t) / spread)[:, None],
        (fitted * (y - iv * t) / explained)[:, None],
        projector * (y - z @ reduced_form)[:, None],
        projector * (t - fitted)[:, None],
    ]
    joint = data.covariance(xp.concatenate(influence, axis=1))
    # The floor makes F huge, not undefined, where the instrument predicts T without error.
    floor = xp.finfo(y.dtype).eps * explained * np.eye(count, dtype=y.dtype)
    wald = first_stage @ xp.linalg.solve(joint[-count:, -count:] + floor, first_stage)
    return LinearFit(
        ols,
        joint[0, 0],
        iv,
        joint[1, 1],
        data.mean((y - iv * t) ** 2) / explained / data.n,
        reduced_form,
        first_stage,
        joint[2:, 2:],
        wald / count,
    )


class ControlFit(NamedTuple):
    """2SLS with controls (Haider and Stephens 2022, section 4.2)."""

    linear: LinearFit
    adjusted: Array  # y − controls·ψ̂, with the controls centred
    controls: Array  # centred
    terms: Array  # (rows, p): each row's contribution to ψ̂ − ψ

    def noise(self, data: Rows, scale: Array = 1.0) -> ControlNoise:
        """For an outcome that is `adjusted` divided by `scale`."""
        return ControlNoise(self.controls, data.unit_totals(self.terms) / scale)


def control_fit(data: Rows, controls: Array, n_z: int) -> ControlFit:
    """Estimate the controls' coefficients by 2SLS of y on T and the controls."""
    xp = namespace(data, controls)
    controls = controls - data.mean(controls)
    controls = controls / xp.sqrt(xp.einsum("ij,ij->j", controls, controls) / data.size)
    weighted = data.weighted(controls)
    inverse = xp.linalg.inv(weighted.T @ controls)
    y, t, z = centred(data, n_z)
    stacked = xp.concatenate([y[:, None], t[:, None], z], axis=1)
    slopes = inverse @ (weighted.T @ stacked)
    stacked = stacked - controls @ slopes
    net = Residuals(stacked[:, 0], stacked[:, 1], stacked[:, 2:])
    linear = linear_fit(data, net)
    # ψ̂ regresses y − θ̂1·T on the controls, so it also carries the error of θ̂1.
    residual, fitted = net.y - linear.iv * net.t, net.z @ linear.first_stage
    through_iv = data.weighted(fitted * residual) / data.mean(fitted * net.t)
    terms = (weighted @ inverse) * residual[:, None] - through_iv[:, None] * slopes[:, 1]
    psi = slopes[:, 0] - linear.iv * slopes[:, 1]
    return ControlFit(linear, data.rows.y - controls @ psi, controls, terms)
