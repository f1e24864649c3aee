"""The GMS test of given rates of misclassification."""

from functools import partial
from typing import Any

from mcjax.engine.draws import normal_draws
from mcjax.errors import DataError
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.methods.rate_limits import rate_limits
from mcjax.methods.robust import rate_test
from mcjax.methods.robust.checks import assumptions, checked_options, defined, for_sample
from mcjax.methods.robust.intervals import Options
from mcjax.results.estimate import HypothesisTest
from mcjax.runtime.compiling import compiled

_single_test = compiled(rate_test.single_test)


def gms_test(
    formula: str,
    data: Any,
    *,
    alpha0: float = 0.0,
    alpha1: float = 0.0,
    moments: str | None = None,
    statistic: str = "invariant",
    nondifferential: bool = True,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Any = None,
) -> HypothesisTest:
    """Test given rates of misclassification (DGJ17 Algorithm 3.1); by default, that there is none.

    The options are those of `robust_ci`.
    """
    known = rate_limits(None, alpha0, alpha1)
    if any(lower != upper for lower, upper in known[:2]):
        raise DataError("gms_test tests one value of each rate. For ranges, use robust_ci.")
    fit = partial(
        fit_gms_test,
        alpha0=known.alpha0[0],
        alpha1=known.alpha1[0],
        moments=moments,
        options=checked_options(moments, statistic, nondifferential, draws, seed),
    )
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def fit_gms_test(
    prepared: Prepared,
    *,
    alpha0: float = 0.0,
    alpha1: float = 0.0,
    moments: str | None = None,
    options: Options | None = None,
) -> HypothesisTest:
    options, notes = for_sample(prepared, moments, options or Options())
    prepared.warn_if_weak("the test relies on the IV estimate")
    used = options.moments
    if alpha0 == alpha1 == 0:  # no cell is a mixture, so a smaller program gives the same answer
        used = used._replace(nondifferential=False)
    normals = normal_draws(options.seed, used.count(options.n_z), options.draws)
    found = defined(
        _single_test(prepared.evidence(used.printed), alpha0, alpha1, normals, moments=used)
    )
    return HypothesisTest(
        method="gms_test",
        title="GMS test of the misclassification rates",
        sample=prepared.info,
        assumptions=assumptions(options),
        notes=tuple(notes),
        null=f"alpha0 = {alpha0:g}, alpha1 = {alpha1:g}",
        statistic=float(found.statistic),
        pvalue=float(found.pvalue),
    )
