"""What `robust_ci` and `gms_test` say in words, in their results and their docstrings."""

from mcjax.methods.rate_limits import describe
from mcjax.methods.robust.options import DEFAULT_GRID, Options

CHOICES = {
    "method": (
        '{"bonferroni", "hybrid", "conditional"}',
        '"bonferroni" is the authors\' Algorithm 3.2, and needs a strong instrument. "hybrid" is '
        "GMM's interval where that lies inside it, and has no guarantee. "
        '"conditional" is mcjax\'s own: narrower, valid with a weak instrument, and not simulated.',
    ),
    "moments": (
        '{"higher", "exogenous", "inequalities"}, optional',
        "The equalities to add to the inequalities: on the outcome's second and third moments, "
        "those of an exogenous treatment, or none. Equalities rest on a constant effect. The "
        'default is "higher", and "inequalities" for a binary outcome.',
    ),
    "statistic": (
        '{"invariant", "paper"}',
        '"paper" is the statistic as printed, which depends on where the outcome\'s zero is.',
    ),
    "nondifferential": (
        "bool",
        "Whether to assume that, given the true treatment, the report says nothing more about the "
        "mean outcome, and to use the inequalities that follow.",
    ),
    "homoskedastic": ("bool", "Classical errors for IV's interval, as in the authors' tables."),
    "grid": (
        "int",
        "The rates are tested 1/grid apart. From 200 up, the grid is refined where a precise set "
        "could slip through it.",
    ),
}
TITLES = {
    "bonferroni": "Robust interval, Bonferroni (DiTraglia and García-Jimeno)",
    "hybrid": "Hybrid interval (DiTraglia and García-Jimeno)",
    "conditional": "Robust interval, conditional",
}
_FEW_ROWS = 200  # at an instrument value; with 100, coverage can fall to 90%


def legend(method: str, options: Options) -> str:
    levels = (
        "The three sets hold jointly. This method is mcjax's own, and is not peer-reviewed."
        if method == "conditional"
        else f"Each of the two has level {100 * (1 - options.half_significance):g}%."
    )
    return f"s is 1 − α0 − α1 and theta1 is what IV estimates, so β = s·θ1. {levels}"


def common_effect(method: str, options: Options) -> str:
    """A sentence to follow the assumptions, where only the instrument's values must agree."""
    if options.moments.equalities == "inequalities" and options.has_equalities(method):
        return " The mean effect is the same for the compliers of each pair of instrument values."
    return ""


def few_rows(method: str, options: Options, fewest: int) -> list[str]:
    if method == "conditional" or options.moments.equalities != "higher" or fewest >= _FEW_ROWS:
        return []
    return [
        f"With only {fewest} rows at one value of the instrument, this interval can cover less "
        "often than it says. The conditional one allows for that."
    ]


def rejection(method: str, options: Options) -> str:
    weaker = ["fewer limits on the rates"] if describe(options.limits) else []
    if options.grid < DEFAULT_GRID:
        weaker.insert(0, f"the same with grid={DEFAULT_GRID}, in case this one is too coarse")
    if method == "conditional" and options.n_z > 2:
        weaker.append("method='bonferroni', which does not test that the instrument's values agree")
    if options.moments.equalities != "inequalities":
        weaker.append("moments='inequalities'")
    elif options.moments.nondifferential:
        weaker.append("nondifferential=False")
    weaker.append("effect, which lets effects differ across people")
    weaker.append("varying_rates or ura_bounds, which let misreporting vary")
    return (
        "The confidence set is empty: the data reject these assumptions at the "
        f"{100 * (1 - options.level):.3g}% level. Weaker ones to try: {'; '.join(weaker)}."
    )
