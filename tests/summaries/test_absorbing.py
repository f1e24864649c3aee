import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax import DataError
from mcjax.summaries import absorbing
from mcjax.summaries.absorbing import Absorber


def least_squares_residuals(columns, factors, weights):
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in factors])
    root = np.sqrt(weights)[:, None]
    return columns - dummies @ np.linalg.lstsq(root * dummies, root * columns, rcond=1e-10)[0]


@given(st.integers(0, 2**32), st.lists(st.integers(1, 60), min_size=1, max_size=4), st.booleans())
def test_residuals_are_those_of_the_dummies(seed, counts, nested):
    rng = np.random.default_rng(seed)
    factors = [np.unique(rng.integers(k, size=150), return_inverse=True)[1] for k in counts]
    factors += [factors[0] // 3] * nested
    columns, weights = rng.normal(size=(150, 2)) * [1, 1e6], rng.lognormal(size=150)
    found = Absorber(factors, weights)(columns)
    expected = least_squares_residuals(columns, factors, weights)
    np.testing.assert_allclose(found / [1, 1e6], expected / [1, 1e6], atol=1e-8)


def chain(links=300):
    """Each worker joins two neighbouring firms, the worst case for an iterative solver."""
    rows = np.arange(4 * links)
    return [rows // 4, (rows + 2) // 4]


def test_barely_connected_levels_converge():
    column = np.random.default_rng(0).normal(size=(1200, 1)).cumsum(axis=0)
    expected = least_squares_residuals(column, chain(), np.ones(1200))
    np.testing.assert_allclose(Absorber(chain())(column), expected, atol=1e-8)


def test_a_column_that_the_effects_explain_leaves_only_rounding():
    rng = np.random.default_rng(0)
    factors = [rng.integers(count, size=5000) for count in (300, 40, 7)]
    for used in ([0], [1], [0, 1, 2]):
        column = 1e4 + sum(rng.normal(size=300)[factors[at]] for at in used)
        assert np.abs(Absorber(factors)(column)).max() < 1e-9


def test_running_out_of_steps_is_an_error(monkeypatch):
    monkeypatch.setattr(absorbing, "MAX_STEPS", 20)
    with pytest.raises(DataError, match="did not converge"):
        Absorber(chain())(np.random.default_rng(0).normal(size=1200))
