"""DGJ17 Algorithm 3.1 in plain NumPy, one pass over the rows per null.

It shares no code with mcjax: the moments and their derivatives are written out as in the paper.
The benchmarks time it, and the tests check mcjax against it.
"""

import numpy as np


def higher_equalities(y, t, z, alpha0, alpha1):
    """m^E and h^E (eqs. 22–23) at each row, and B^E (Lemma 3.1), for a binary z."""
    theta = np.cov(y, z)[0, 1] / np.cov(t, z)[0, 1]
    a, b = 1 + alpha0 - alpha1, (1 - alpha0 - alpha1) ** 2 + 6 * alpha0 * (1 - alpha1)
    w = np.column_stack([t, y, y * t, y**2, y**2 * t, y**3])
    psi = np.array(
        [
            [-theta, 1, 0, 0, 0, 0],
            [theta**2 * a, 0, -2 * theta, 1, 0, 0],
            [-(theta**3) * b, 0, 3 * theta**2 * a, 0, -3 * theta, 1],
        ]
    )
    slope = np.array(
        [
            [-1, 0, 0, 0, 0, 0],
            [2 * theta * a, 0, -2, 0, 0, 0],
            [-3 * theta**2 * b, 0, 6 * theta * a, 0, -3, 0],
        ]
    )
    residuals = (w - w.mean(axis=0)) @ psi.T
    plain, with_z, share = slope @ w.mean(axis=0), slope @ (z @ w) / len(z), z.mean()
    m_jacobian = np.array([[0, -share, 0, with_z[1]], [0, 0, -share, with_z[2]]])
    h_jacobian = np.vstack([np.column_stack([-np.eye(3), plain]), [-share, 0, 0, with_z[0]]])
    h = np.column_stack([residuals, residuals[:, 0] * z])
    return residuals[:, 1:] * z[:, None], h, -m_jacobian @ np.linalg.inv(h_jacobian)


def exogenous_equalities(y, t, z, alpha0, alpha1):
    """The same for an exogenous true treatment."""
    theta = np.cov(y, z)[0, 1] / np.cov(t, z)[0, 1]
    kappa = y.mean() - theta * t.mean()
    instruments = np.column_stack([np.ones_like(z), z])
    per_theta = alpha0 * (1 - alpha1) - (1 + alpha0 - alpha1) * t
    m = ((y - kappa) * t + theta * per_theta)[:, None] * instruments
    h = (y - kappa - theta * t)[:, None] * instruments
    m_jacobian = instruments.T @ np.column_stack([-t, per_theta])
    h_jacobian = instruments.T @ np.column_stack([-np.ones_like(t), -t])
    return m, h, -m_jacobian @ np.linalg.inv(h_jacobian)


def inequalities(y, t, z, alpha0, alpha1, nondifferential):
    """m^I (eqs. 17–20) and B^I·h^I (eq. 27, Lemma 3.1) at each row; dropped ones are zero."""
    n, s = len(y), 1 - alpha0 - alpha1
    groups = [z == k for k in np.unique(z)]
    m = [group * x for group in groups for x in (1 - t - alpha1, t - alpha0)]
    correction = [np.zeros(n)] * len(m)
    margin = 2 / (np.sqrt(n) * np.log(n))
    for group in groups if nondifferential else []:
        p = t[group].mean()
        for reported, a, b, mixed in (
            (0, alpha1, 1 - alpha0, alpha1),
            (1, 1 - alpha1, alpha0, alpha0),
        ):
            cell = group & (t == reported)
            if mixed == 0 or not cell.any():
                m += [np.zeros(n)] * 2
                correction += [np.zeros(n)] * 2
                continue
            r = np.clip(a * (p - alpha0) / s / (p if reported else 1 - p), margin, 1 - margin)
            low, high = np.quantile(y[cell], [r, 1 - r])
            m.append(y * (group * (t - alpha0) - cell * (y <= low) * s / a))
            m.append(-y * (group * (t - alpha0) - cell * (y > high) * s / a))
            correction.append(s * low / a * (cell * (y <= low) - a / s * group * (t - alpha0)))
            correction.append(
                s * high / a * (cell * (y <= high) - b / s * group * (1 - t - alpha1))
            )
    return np.column_stack(m), np.column_stack(correction)


def gms_test(
    y, t, z, alpha0, alpha1, normals, moments="higher", statistic="invariant", nondifferential=True
):
    """The statistic and its p-value. `normals` is (moments, draws), equalities first."""
    n = len(y)
    if statistic == "invariant":
        y = (y - y.mean()) / y.std()
    m, correction = inequalities(y, t, z, alpha0, alpha1, nondifferential)
    equalities = 0
    if moments != "inequalities":
        model = higher_equalities if moments == "higher" else exogenous_equalities
        m_e, h_e, b_e = model(y, t, z, alpha0, alpha1)
        m, correction = np.column_stack([m_e, m]), np.column_stack([h_e @ b_e.T, correction])
        equalities = 2
    corrected = m + correction
    if statistic == "invariant" and equalities:
        factor = np.linalg.cholesky(np.cov(corrected[:, :2].T, ddof=0))
        corrected[:, :2] = corrected[:, :2] @ np.linalg.inv(factor).T
    mean = (corrected if statistic == "invariant" else m).mean(axis=0)
    covariance = np.cov(corrected.T, ddof=0)
    spread = np.sqrt(np.diag(covariance))
    certain = spread < 1e-9
    if (mean[certain] < -1e-9).any():
        return np.inf, 0.0
    ratios = np.where(certain, np.inf, np.sqrt(n) * mean / np.where(certain, 1, spread))
    is_equality = np.arange(len(mean)) < equalities
    value = np.sum(np.where(is_equality, ratios, np.minimum(ratios, 0)) ** 2)
    if value == 0:
        return 0.0, 1.0
    keep = is_equality | (ratios <= np.sqrt(np.log(n)))
    correlation = covariance[np.ix_(keep, keep)] / np.outer(spread[keep], spread[keep])
    draws = np.linalg.cholesky(correlation + 1e-10 * np.eye(keep.sum())) @ normals[keep]
    draws[equalities:] = np.minimum(draws[equalities:], 0)
    return value, np.mean(np.sum(draws**2, axis=0) > value)


def nulls(grid):
    return [(i / grid, j / grid) for i in range(grid) for j in range(grid - i)]


def s_interval(y, t, z, normals, grid=200, size=0.025, **options):
    """Steps 1–2 of Algorithm 3.2, testing every null. None if all are rejected."""
    accepted = [
        1 - alpha0 - alpha1
        for alpha0, alpha1 in nulls(grid)
        if gms_test(y, t, z, alpha0, alpha1, normals, **options)[1] >= size
    ]
    return (min(accepted), max(accepted)) if accepted else None
