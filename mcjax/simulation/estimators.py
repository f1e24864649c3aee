"""The methods that a study can name."""

from collections.abc import Callable

from mcjax.simulation import adapters, point_estimators, robust_estimators, set_estimators
from mcjax.simulation.adapters import Adapter, effect_and_rates, effect_set
from mcjax.simulation.correction import corrected
from mcjax.simulation.outcome import Outcomes, outcomes
from mcjax.simulation.sample import SharedSample

ESTIMATORS: dict[str, Callable[..., Outcomes]] = {
    "effect": Adapter("effect", effect_set, SharedSample.instruments),
    "corrected": corrected,
    "robust_ci": Adapter("robust_ci", effect_set),
    "bounds": Adapter("bounds", adapters.sharp_bounds),
    "naive": Adapter("naive", adapters.wald, SharedSample.instruments),
    "anderson_rubin": Adapter("naive", adapters.anderson_rubin, SharedSample.instruments),
    "ols": point_estimators.ols,
    "iv": point_estimators.iv,
    "higher_moments": point_estimators.higher_moments,
    "rate_difference": Adapter("rate_difference", adapters.rate_difference),
    "exogenous": Adapter("exogenous", effect_and_rates),
    "lewbel": Adapter("lewbel", effect_and_rates, adapters.three_values),
    "chen_hu_lewbel": Adapter("chen_hu_lewbel", effect_and_rates),
    "varying_rates": Adapter("varying_rates", effect_and_rates, adapters.three_values),
    "late": point_estimators.late,
    "late_as_published": point_estimators.late_as_published,
    "mr_late": Adapter("mr_late", outcomes, adapters.binary_instrument),
    "gms_test": robust_estimators.gms_test,
    "bonferroni": robust_estimators.bonferroni,
    "hybrid": robust_estimators.hybrid,
    "conditional": robust_estimators.conditional,
    "varying_rates_ci": set_estimators.varying_rates_ci,
    "late_ci": set_estimators.late_ci,
    "ura_bounds": Adapter("ura_bounds", effect_set, adapters.unknown_as_untreated),
}
TAKE_UNKNOWN_TREATMENT = (ESTIMATORS["mr_late"], ESTIMATORS["ura_bounds"])
