"""The GMS test of given rates of misclassification."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from mcjax.docstrings import documented_with
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import refuses_strata
from mcjax.methods.robust.checks import assumptions, defined, for_sample
from mcjax.methods.robust.options import Options, one_null, options_of_test
from mcjax.methods.robust.rate_test import RateTest
from mcjax.methods.robust.wording import CHOICES
from mcjax.results.estimate import HypothesisTest

_JOINT = (
    "This tests the rates and the assumptions below together. Effects that differ across people "
    "can make it reject even where these rates are the true ones."
)
_POWERLESS = "The inequalities always hold where both rates are zero, so this test cannot reject."


@refuses_strata
@documented_with(CHOICES)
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
    treated: Hashable = None,
) -> HypothesisTest:
    """Test given rates of misreporting, jointly with the assumptions of `moments`.

    This is Algorithm 3.1 of DiTraglia and García-Jimeno (2017), a generalised moment selection
    test (Andrews and Soares 2010). The default null is that nobody misreports *and* the effect is
    the same for everyone, so a rejection is no proof of misreporting.

    Parameters
    ----------
    {shared}
    alpha0, alpha1 : float
        The null's share of the untreated who report treatment, and of the treated who report none.

    Returns
    -------
    HypothesisTest
        With the `statistic` and its `pvalue`. Without equalities, rates of zero have p-value 1.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> mcjax.gms_test("lwage ~ [college ~ nearc4]", card, alpha1=0.25).pvalue > 0.05
    True
    """
    alpha0, alpha1 = one_null(alpha0, alpha1)
    options = options_of_test(moments, statistic, nondifferential, draws, seed)
    fit = partial(fit_gms_test, alpha0=alpha0, alpha1=alpha1, moments=moments, options=options)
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
    title = "GMS test of the misclassification rates"
    if options.moments.equalities != "inequalities":
        prepared.warn_if_effect_varies()
        rates = "no misreporting" if alpha0 == alpha1 == 0 else "the misclassification rates"
        title = f"Joint GMS test of {rates} and a constant effect"
        notes.append(_JOINT)
    elif alpha0 == alpha1 == 0:
        notes.append(_POWERLESS)
    with np.errstate(all="ignore"):
        test = RateTest(prepared.evidence(options.moments.printed), options.moments)
        found = defined(test.at_null(alpha0, alpha1, options))
    return HypothesisTest(
        method="gms_test",
        title=title,
        sample=prepared.info,
        assumptions=assumptions(options),
        notes=tuple(notes),
        null=f"alpha0 = {alpha0:g}, alpha1 = {alpha1:g}",
        statistic=float(found.statistic),
        pvalue=float(found.pvalue),
    )
