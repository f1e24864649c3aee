"""The methods' pure modules under their public names, such as `mcjax.models.higher_moments`."""

import sys
from importlib import import_module

_HOMES = {
    "bounds": "methods.bounds.identified_set",
    "cells": "summaries.cells",
    "chen_hu_lewbel": "methods.point.chen_hu_lewbel",
    "conditional": "methods.robust.conditional",
    "dependence": "summaries.dependence",
    "equalities": "methods.robust.equalities",
    "exogenous": "methods.point.exogenous",
    "fixed_rates": "methods.point.fixed_rates",
    "higher_moments": "methods.point.higher_moments",
    "inequalities": "methods.robust.inequalities",
    "late": "methods.late.model",
    "late_set": "methods.late.confidence_set",
    "late_structure": "methods.late.structure",
    "late_summary": "methods.late.summary",
    "lewbel": "methods.point.lewbel",
    "linear": "summaries.linear",
    "mr_late": "methods.mr_late.model",
    "rate_grid": "methods.robust.rate_grid",
    "rate_test": "methods.robust.rate_test",
    "robust": "methods.robust.intervals",
    "running_sums": "summaries.running_sums",
    "sorted_cells": "summaries.sorted_cells",
    "tails": "methods.robust.tails",
    "ura": "methods.ura.model",
    "varying_rates": "methods.varying_rates.model",
    "varying_rates_ratios": "methods.varying_rates.ratios",
    "varying_rates_s_test": "methods.varying_rates.s_test",
    "varying_rates_search": "methods.varying_rates.search",
    "varying_rates_sign": "methods.varying_rates.sign",
}

for _name, _home in _HOMES.items():
    globals()[_name] = sys.modules[f"{__name__}.{_name}"] = import_module(f"mcjax.{_home}")
