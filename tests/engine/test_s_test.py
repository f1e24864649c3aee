"""The S test's engine, on problems whose sets are known in closed form."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from mcjax import Interval, McjaxWarning
from mcjax.engine.observations import Rows
from mcjax.engine.s_test import Problem, critical_value, invert, s_statistic
from mcjax.fitting.s_set import pvalue_curve, to_confidence_set
from mcjax.results.base import SampleInfo
from mcjax.runtime.compiling import compiled

CRITICAL = chi2.ppf(0.95, 1)


@compiled
def invert_ratio(numerator, denominator, error, misfit, broken):
    """Fieller's test of a ratio, plus a nuisance whose better minimum only one start finds."""

    def residuals(beta, nuisance):
        (x,) = nuisance
        ratio = (numerator - beta * denominator) / (error * jnp.hypot(1, beta))
        values = jnp.stack([ratio, 10 * (x**2 - 1), 3 * (x - 1), misfit])
        return jnp.where((broken[0] < beta) & (beta < broken[1]), jnp.nan, values)

    problem = Problem(residuals, lambda beta: jnp.array([[-1.5], [1.5]]), -2.0, 2.0)
    return invert(problem, CRITICAL, 0.0, 1.0)


def ratio_set(numerator, denominator, error, misfit=0.0, broken=(0.0, 0.0), scale=1.0):
    inversion = invert_ratio(numerator, denominator, error, misfit, broken)
    prepared = SimpleNamespace(scale=scale, info=SampleInfo(nobs=1))
    words = {"method": "", "title": "", "assumptions": "", "advice": "Try less."}
    curve = pvalue_curve(inversion.beta, chi2.sf(inversion.statistic, 1), inversion.failed)
    return to_confidence_set(prepared, inversion, curve=curve, level=0.95, **words), inversion


def fieller(numerator, denominator, error):
    slack = CRITICAL * error**2
    quadratic = [denominator**2 - slack, -2 * numerator * denominator, numerator**2 - slack]
    roots = np.sort(np.roots(quadratic))
    if np.iscomplex(roots).any():
        return Interval(-np.inf, np.inf)
    if quadratic[0] > 0:
        return Interval(*roots)
    return Interval.union([(-np.inf, roots[0]), (roots[1], np.inf)])


@given(st.floats(-3, 3), st.floats(0.05, 2), st.sampled_from([1e-4, 0.01, 0.3, 1.1]))
def test_the_set_is_fiellers_and_is_never_shaved(numerator, denominator, error):
    result, inversion = ratio_set(numerator, denominator, error)
    exact = fieller(numerator, denominator, error)
    assert (result.beta & exact).pieces == exact.pieces
    assert np.arctan(result.beta.pieces) == pytest.approx(np.arctan(exact.pieces), abs=0.01 * error)
    assert inversion.hull() == (result.beta.lower, result.beta.upper)


def test_a_union_keeps_its_pieces_and_says_that_it_is_unbounded():
    result, _ = ratio_set(3.0, 0.5, 1.0)
    assert len(result.beta.pieces) == 2
    assert "unbounded" in result.notes[0]


def test_an_empty_set_is_a_finding():
    result, inversion = ratio_set(1.0, 1.0, 0.1, misfit=3.0)
    assert result.beta.is_empty
    assert Interval(*inversion.hull()).is_empty
    assert result.notes == ("The set is empty: the data reject these assumptions. Try less.",)


def test_a_failed_search_widens_the_set_and_says_so():
    with pytest.warns(McjaxWarning, match="failed"):
        result, _ = ratio_set(1.0, 1.0, 0.1, broken=(1.2, 3.0))
    assert result.beta.lower == pytest.approx(fieller(1.0, 1.0, 0.1).lower, abs=1e-3)
    assert 3.0 <= result.beta.upper < 3.01
    assert result.curve.notna().all().all()


def test_the_curve_holds_the_pvalues_in_the_users_units():
    result, _ = ratio_set(1.0, 1.0, 0.2, scale=10.0)
    beta = result.curve.beta.to_numpy() / 10
    expected = chi2.sf((1 - beta) ** 2 / (0.04 * (1 + beta**2)), 1)
    assert result.curve.pvalue.to_numpy() == pytest.approx(expected, abs=3e-3)
    assert result.beta.upper == pytest.approx(10 * fieller(1.0, 1.0, 0.2).upper, abs=0.01)


def test_the_statistic_has_its_size_with_irrelevant_instruments(x64):
    def moments(beta, row):
        return (row[0] - beta * row[1]) * row[2:]

    rows = np.random.default_rng(0).normal(size=(2000, 200, 5))
    rows[..., 1] += rows[..., 0]
    rows[..., 0] += 2 * rows[..., 1]
    statistics = jax.jit(jax.vmap(lambda sample: s_statistic(moments, 2.0, Rows(sample))))(rows)
    assert np.mean(statistics > critical_value(0.95, 3)) == pytest.approx(0.05, abs=0.015)
