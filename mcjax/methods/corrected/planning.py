"""What a pilot's checks say of the precision that another number of checks would give."""

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.checked_rows import Checked
from mcjax.methods.effect.joining import Halves, confidence_set


def expected_precision(
    pilot: Checked, n_pilot: int, rows: Rows, halves: Halves, level: float, n_checked: int
) -> tuple[float, float]:
    """β's standard error and its set's width, with the pilot's chances scaled to `n_checked`."""
    (correction, checking), growth = pilot, n_checked / n_pilot
    assert correction.unseen is not None
    chances = _scaled(checking.chances, growth) if n_checked < rows.size else 1.0
    sampling = rows.covariance(correction.influence[:, :2])
    # The noise of the checks changes in proportion to what the guesses expect.
    due, pilot_due = (checking.expected(c, checking.doubt) for c in (chances, checking.chances))
    if (pilot_variance := checking.variance(pilot_due)) > 0:
        observed = checking.observed * (checking.variance(due) / pilot_variance)
    else:  # the pilot has checked every row
        observed = due[:2, :2]
    covariance = _semidefinite(sampling - checking.observed, checking.value) + observed
    added, unseen = checking.allowance(chances, observed, growth)
    # The pilot's stretch for a small sample fades as checks are added.
    stretched = halves.covariance[:, :2, :2] - correction.unseen.covariance
    excess = checking.variance(stretched).max() / checking.variance(sampling) - 1
    halves = halves._replace(covariance=np.pad(covariance * (1 + excess / max(growth, 1)), (0, 2)))
    pieces = confidence_set(unseen.widen(halves, level), level)
    error = np.sqrt(checking.variance(covariance + added[:2, :2])) / checking.value[1] ** 2
    return float(error), float(pieces[:, 1].max() - pieces[:, 0].min())


def _scaled(chances: Array, growth: float) -> np.ndarray:
    """Chances in proportion, except that none passes 1."""
    descending = np.sort(chances)[::-1]
    remaining = np.cumsum(descending[::-1])[::-1]
    target = min(growth * remaining[0], len(chances))
    factors = (target - np.arange(len(chances))) / remaining
    return np.minimum(chances * factors[np.argmax(factors * descending <= 1 + 1e-12)], 1)


def _semidefinite(covariance: Array, units: Array) -> np.ndarray:
    """A difference of covariances, without the negative directions that noise can give it."""
    scales = np.outer(*[np.sqrt(units**2 + np.abs(np.diag(covariance)))] * 2)
    values, vectors = np.linalg.eigh(covariance / scales)
    return (vectors * np.maximum(values, 0)) @ vectors.T * scales
