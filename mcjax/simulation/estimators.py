"""The methods that a study can name."""

from collections.abc import Callable

from mcjax.simulation import point_estimators, set_estimators
from mcjax.simulation.outcome import Outcomes

ESTIMATORS: dict[str, Callable[..., Outcomes]] = {
    function.__name__: function
    for function in (
        point_estimators.ols,
        point_estimators.iv,
        point_estimators.higher_moments,
        point_estimators.exogenous,
        point_estimators.lewbel,
        point_estimators.chen_hu_lewbel,
        point_estimators.varying_rates,
        point_estimators.late,
        point_estimators.late_as_published,
        point_estimators.mr_late,
        set_estimators.gms_test,
        set_estimators.bonferroni,
        set_estimators.hybrid,
        set_estimators.conditional,
        set_estimators.varying_rates_ci,
        set_estimators.late_ci,
        set_estimators.ura_bounds,
    )
}
TAKE_UNKNOWN_TREATMENT = (point_estimators.mr_late, set_estimators.ura_bounds)
