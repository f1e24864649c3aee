"""What `gms_test` and `robust_ci` share: their options, and what those assume."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mcjax import limits
from mcjax.errors import DataError, warn
from mcjax.fitting.prepare import Prepared
from mcjax.methods.bounds.api import FIXED_RATES, NONDIFFERENTIAL
from mcjax.methods.point import api as point
from mcjax.methods.rate_limits import describe
from mcjax.methods.robust.intervals import Options
from mcjax.methods.robust.rate_test import Moments

T = TypeVar("T")


def checked_options(
    moments: str | None, statistic: str, nondifferential: bool, draws: int, seed: int
) -> Options:
    limits.check_choice("moments", moments, ("higher", "exogenous", "inequalities", None))
    limits.check_choice("statistic", statistic, ("invariant", "paper"))
    limits.check_choice("nondifferential", nondifferential, (True, False))
    return Options(
        moments=Moments(nondifferential=nondifferential, printed=statistic == "paper"),
        draws=limits.check_count("draws", draws, 1, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
    )


def for_sample(
    prepared: Prepared, moments: str | None, options: Options
) -> tuple[Options, list[str]]:
    """The options with the moments that this sample allows, and a note if those are fewer."""
    prepared.require_marginal_first_stage()
    notes = []
    if moments == "higher":
        point.refuse_binary_outcome(prepared, "Use moments='inequalities' or 'exogenous'.")
    elif moments is None:
        try:
            point.refuse_binary_outcome(prepared, "Only the inequalities are used.")
            moments = "higher"
        except DataError as refusal:
            moments = "inequalities"
            notes.append(str(refusal))
            warn(str(refusal))
    if options.moments.printed and abs(prepared.center) > 1e3 * prepared.scale:
        raise DataError(
            f"statistic='paper' depends on the zero of {prepared.sample.names.outcome!r}, which is "
            "too far from its values to compute with. Use statistic='invariant'."
        )
    chosen = options.moments._replace(equalities=moments)
    prepared.check_units(chosen.equality_count(prepared.sample.n_z) + prepared.sample.n_z - 1)
    return replace(options, n_z=prepared.sample.n_z, moments=chosen), notes


def assumptions(options: Options) -> str:
    equalities, nondifferential, _ = options.moments
    if equalities == "inequalities":
        text = f"{FIXED_RATES} {NONDIFFERENTIAL}" if nondifferential else FIXED_RATES
    else:
        text = (
            point.EXOGENOUS if equalities == "exogenous" else point.higher_moment_assumptions(None)
        )
    return text + describe(options.limits)


def defined(values: T) -> T:
    if np.isnan(values).any():  # type: ignore[call-overload]
        raise DataError(
            "The test statistic is undefined on these data: the moments' covariance overflows or "
            "the first stage vanishes. Check the outcome for extreme values."
        )
    return values
