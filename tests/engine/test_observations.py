import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcjax.engine import Rows


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 40))
def test_the_two_way_covariance_sums_products_of_rows_that_share_a_cluster(seed, k1, k2):
    rng = np.random.default_rng(seed)
    first, second, terms = (
        rng.integers(k1, size=90),
        rng.integers(k2, size=90),
        rng.normal(size=(90, 2)),
    )
    linked = (first == first[:, None]) | (second == second[:, None])
    rows = Rows(terms, None, first, k1, second_cluster=second, n_second_clusters=k2)
    np.testing.assert_allclose(rows.total_covariance(terms), terms.T @ linked @ terms, atol=1e-9)


@given(st.integers(0, 2**32))
def test_units_without_rows_count_as_units_with_totals_of_zero(seed):
    rng = np.random.default_rng(seed)
    strata, kept = np.arange(40) % 4, rng.random(40) < 0.6
    terms = rng.normal(size=(40, 2)) * kept[:, None]
    expected = sum(10 * np.cov(terms[strata == at].T) for at in range(4))
    part = Rows(terms[kept], strata=strata[kept], n_strata=4, stratum_units=np.full(4, 10.0))
    np.testing.assert_allclose(part.total_covariance(terms[kept]), expected)
