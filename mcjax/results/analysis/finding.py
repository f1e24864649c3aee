"""The leading result in plain words."""

import math

from mcjax.results.analysis.view import NAMES, View
from mcjax.results.effect import Effect
from mcjax.results.interval import Interval, number

WEAK_F = 10


def finding(view: View) -> str:
    lead = view.overall().get(view.lead)
    if lead is None:
        return f"There is no interval for the effect. {view.skipped.get(view.lead, '')}".strip()
    if lead.beta.is_empty:
        return " ".join([_rejection(view), *_weakness(view)])
    if lead.beta.pieces == ((-math.inf, math.inf),):
        return " ".join(["These data cannot bound the effect.", *_weakness(view)])
    return " ".join([_claim(view, lead.beta), *_weakness(view)])


def _weakness(view: View) -> list[str]:
    """The set allows for one weak instrument, but not for several."""
    lead = view.overall()[view.lead]
    f = getattr(lead, "first_stage_f", view.first_stage_f)  # `effect` pools its groups' strength
    if f is None or not f < WEAK_F:
        return []
    if view.several_instruments:
        return [f"The instruments are weak (F = {f:.1f}), which can pull the interval towards OLS."]
    allowed = ", which the interval allows for" if lead.beta.width < math.inf else ""
    return [f"The instrument is weak (F = {f:.1f}){allowed}."]


def _common_effect(view: View) -> str:
    """Where pooling keeps only the effects that every group accepts."""
    shared = view.by and not isinstance(view.overall()[view.lead], Effect)
    return f" and one effect for every group of {view.by}" if shared else ""


def _rejection(view: View) -> str:
    return (
        f'The data reject the assumptions of "{NAMES[view.lead]}"{_common_effect(view)}, or what '
        "was stated of the rates: the interval is empty."
    )


def _claim(view: View, beta: Interval) -> str:
    sample = view.sample
    whose = f" among those whom {sample.instrument} moves" if sample.instrument else ""
    allows = "endogeneity and misreporting" if sample.instrument else "misreporting"
    estimate = next(row.entry.line.estimate for row in view.rows() if row.key == view.lead)
    point = f"Its estimate is {number(estimate)}. " if math.isfinite(estimate) else ""
    return (
        f"With {100 * view.level:g}% confidence, the effect of {sample.treatment} on "
        f"{sample.outcome}{whose} lies {' or '.join(_span(*piece) for piece in beta.pieces)}, "
        f"allowing for {allows}. {point}An effect of zero is {'not ' if 0 in beta else ''}ruled "
        f'out. This rests on the assumptions of "{NAMES[view.lead]}"{_common_effect(view)}.'
    )


def _span(lower: float, upper: float) -> str:
    if lower == -math.inf:
        return f"below {number(upper)}"
    if upper == math.inf:
        return f"above {number(lower)}"
    return f"between {number(lower)} and {number(upper)}"
