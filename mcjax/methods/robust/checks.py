"""What `gms_test` and `robust_ci` ask of a sample, and what they assume of it."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mcjax.errors import DataError, warn
from mcjax.fitting.checks import require_cells, require_independent_units
from mcjax.fitting.prepare import Prepared
from mcjax.methods.bounds.api import FIXED_RATES, NONDIFFERENTIAL
from mcjax.methods.point import api as point
from mcjax.methods.rate_limits import describe
from mcjax.methods.robust.options import FARTHEST_ORIGIN, Options

T = TypeVar("T")


def for_sample(
    prepared: Prepared, moments: str | None, options: Options
) -> tuple[Options, list[str]]:
    """The options with the moments that this sample allows, and a note if those are fewer."""
    require_cells(prepared.sample)
    require_independent_units(prepared.sample)
    prepared.require_marginal_first_stage()
    notes = []
    if moments == "higher":
        point.refuse_binary_outcome(prepared, "Use moments='inequalities' or 'exogenous'.")
    elif moments is None:
        try:
            point.refuse_binary_outcome(prepared, "Only the inequalities are used.")
        except DataError as refusal:
            moments = "inequalities"
            notes.append(str(refusal))
            warn(str(refusal))
    if options.moments.printed and abs(prepared.center) > FARTHEST_ORIGIN * prepared.scale:
        raise DataError(
            f"statistic='paper' depends on the zero of {prepared.sample.names.outcome!r}, which is "
            "too far from its values to compute with. Use statistic='invariant'."
        )
    options = replace(options.with_equalities(moments or "higher"), n_z=prepared.sample.n_z)
    prepared.check_units(options.equations)
    return options, notes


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
