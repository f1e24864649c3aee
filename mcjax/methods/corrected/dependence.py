"""Score tests that a binary event is unrelated to some columns: a wrong report, or a check."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.regression import Regression
from mcjax.methods.corrected.scores import rank_of, rank_score, squashed, whitener

MOST_COLUMNS = 10  # of the controls or the instruments; more give way to principal components
ROWS_A_COLUMN = 20


class Score(NamedTuple):
    statistic: float
    pvalue: float
    df: int


def misreporting_tests(
    regression: Regression, truth: np.ndarray, chances: Array
) -> dict[str, Score]:
    """Whether, given the truth, reports depend on z given x, on y given both, or on x given z.

    A test is left out where its columns are, or where the checks found no wrong report.
    """
    rows, raw = regression.rows, regression.raw
    states = [np.flatnonzero(truth == state) for state in (0, 1)]
    most = int(np.clip(sum(map(len, states)) // (2 * ROWS_A_COLUMN), 1, MOST_COLUMNS))
    outcome = regression.outcome_ranks
    z, x = (_components(rows, columns, most) for columns in (raw.instruments, raw.controls))
    # The residual instrument is clear of all controls and effects, and not only of these.
    net_z = z if regression.instruments is None else _components(rows, regression.instruments, most)
    questions = {
        "z": (net_z, x),
        "y": (np.column_stack([outcome, outcome**2]), np.column_stack([z, x])),
        "x": (x, z),
    }
    weights, found = rows.weighted(1 / chances), {}
    for name, (tested, given) in questions.items():
        parts = [
            _part(rows, at, weights[at], raw.t[at], tested[at], given[at])
            for at in states
            if np.ptp(raw.t[at]) > 0 and tested.size
        ]
        if parts and (score := _test(rows, parts)):
            found[name] = score
    return found


def selection_test(
    regression: Regression, selected: np.ndarray, chances: np.ndarray | None
) -> Score | None:
    """Whether rows were selected with these `chances`, or else with one chance for all."""
    rows, raw = regression.rows, regression.raw
    outcome = regression.outcome_ranks
    columns = [raw.t, outcome, outcome**2, raw.t * outcome]
    columns += [_components(rows, c, MOST_COLUMNS) for c in (raw.instruments, raw.controls)]
    columns.append(squashed(rows, raw.t - regression.t, raw.t))
    if rows.weights is not None:
        columns.append(rank_score(rows, rows.weights))
    if chances is None:
        chances = np.full(len(selected), selected.mean())
        tested = np.column_stack(columns)
        tested -= tested.mean(axis=0)
    else:
        tested = np.column_stack([*columns, np.ones_like(chances), chances])
    expected = (tested.T * (chances * (1 - chances))) @ tested
    return _test(rows, [_Part(tested * (selected - chances)[:, None], expected)])


class _Part(NamedTuple):
    terms: np.ndarray  # (rows, k), whose sums have mean zero under the null
    expected: np.ndarray  # the sums' covariance, were the events independent


def _part(
    rows: Rows,
    at: np.ndarray,
    weights: Array,
    event: Array,
    tested: Array,
    given: Array,
) -> _Part:
    """The scores of a weighted regression, in the rows `at`, of `event` on `given` and `tested`."""
    weights = weights / weights.sum()
    given = np.column_stack([np.ones_like(event), given])
    basis = given @ whitener((given.T * weights) @ given)
    columns = np.column_stack([event, tested])
    net = columns - basis @ ((basis.T * weights) @ columns)
    net *= weights @ net**2 > 1e-12  # all are of order 1, so less is rounding
    tested, rate = net[:, 1:] * weights[:, None], weights @ event
    terms = np.zeros((rows.size, tested.shape[1]))
    terms[at] = tested * net[:, :1]
    return _Part(terms, rate * (1 - rate) * tested.T @ tested)


def _test(rows: Rows, parts: list[_Part]) -> Score | None:
    """The larger p-value of the test for independent events and Rao and Scott's (1984) for any.

    A Wald test would reject far too often where events are rare, or clusters few.
    """
    from scipy.special import chdtrc  # slow to import

    terms = np.column_stack([part.terms @ whitener(part.expected) for part in parts])
    df = int(sum(rank_of(whitener(part.expected)) for part in parts))
    if not df or not terms.any():
        return None
    statistic = float((terms.sum(axis=0) ** 2).sum())
    covariance = rows.total_covariance(terms - terms.mean(axis=0))
    total, squares = np.trace(covariance), (covariance**2).sum()
    pvalue = chdtrc(df, statistic)
    if total > 0:
        pvalue = max(pvalue, chdtrc(total**2 / squares, statistic * total / squares))
    return Score(statistic, float(pvalue), df)


def _components(rows: Rows, columns: Array | None, most: int) -> Array:
    if columns is None:
        return np.empty((rows.size, 0))
    scores = squashed(rows, columns)
    if scores.shape[1] <= most:
        return scores
    values, vectors = np.linalg.eigh(rows.weighted(scores).T @ scores)
    # Tied components have no order, so all or none of them are taken.
    return scores @ vectors[:, values > values[-most] * (1 - 1e-6)]
