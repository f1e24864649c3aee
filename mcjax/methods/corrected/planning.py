"""What a pilot's checks say of the precision that another number of checks would give."""

import numpy as np

from mcjax.engine.observations import Rows
from mcjax.methods.corrected.checked_rows import Checked
from mcjax.methods.effect.joining import Halves, confidence_set


def expected_precision(
    pilot: Checked, rows: Rows, halves: Halves, level: float, n_checked: int
) -> tuple[float, float]:
    """β's standard error and its set's width, with the pilot's chances scaled to `n_checked`."""
    (values, influence, added, *_), checking, observed = pilot
    contrast = np.array([1, -values[0] / values[1]]) / values[1]

    def variance(covariance: np.ndarray) -> np.ndarray:
        return contrast @ covariance[..., :2, :2] @ contrast

    growth = n_checked / checking.checked.sum()
    chances = _scaled(checking.chances, growth) if n_checked < rows.size else 1.0
    sampling, unseen = rows.covariance(influence), checking.unseen(growth)
    # The pilot's noise from checking, as a multiple of what the guesses expect.
    due = variance(checking.expected(checking.chances, checking.doubt))
    multiple = max(variance(observed) / due, 1) if due > 0 else 1
    covariance = _semidefinite((sampling - observed)[:2, :2], values[:2])
    covariance += checking.expected(chances, multiple * checking.doubt + unseen)[:2, :2]
    # The pilot's allowance for a small sample fades as checks are added.
    allowance = variance(halves.covariance).max() / variance(sampling + added) - 1
    stretched = np.pad(covariance * (1 + allowance / max(growth, 1)), (0, 2))
    pieces = confidence_set(halves._replace(covariance=stretched), level)
    return np.sqrt(variance(covariance)), pieces[:, 1].max() - pieces[:, 0].min()


def _scaled(chances: np.ndarray, growth: float) -> np.ndarray:
    """Chances in proportion, except that none passes 1."""
    descending = np.sort(chances)[::-1]
    remaining = np.cumsum(descending[::-1])[::-1]
    target = min(growth * remaining[0], len(chances))
    factors = (target - np.arange(len(chances))) / remaining
    return np.minimum(chances * factors[np.argmax(factors * descending <= 1 + 1e-12)], 1)


def _semidefinite(covariance: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A difference of covariances, without the negative directions that noise can give it."""
    scales = np.outer(*[np.sqrt(units**2 + np.abs(np.diag(covariance)))] * 2)
    values, vectors = np.linalg.eigh(covariance / scales)
    return (vectors * np.maximum(values, 0)) @ vectors.T * scales
