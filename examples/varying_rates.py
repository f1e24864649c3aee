"""Eligibility that is computed from misreported income, with thresholds as the instrument."""

import numpy as np
import pandas as pd

import mcjax

rng = np.random.default_rng(0)
THRESHOLDS = np.array([-0.9, 0.0, 0.7])  # of log income, in three kinds of state


def households(n):
    income = rng.normal(size=n)
    return pd.DataFrame({"income": income, "reported": income + 0.25 * rng.normal(size=n)})


# A validation study sees both incomes. The two rates move with the threshold; their sum hardly.
validation = mcjax.rates_by_threshold("income", "reported", households(8000), thresholds=THRESHOLDS)
print(validation, end="\n\n")

# The survey sees only reported income. True eligibility raises take-up by 0.3.
survey = households(100_000)
survey["rule"] = rng.integers(3, size=len(survey))
cutoff = THRESHOLDS[survey.rule]
survey["insured"] = rng.random(len(survey)) < 0.1 + 0.3 * (survey.income <= cutoff)
survey["eligible"] = survey.reported <= cutoff

formula = "insured ~ [eligible ~ rule]"
print(mcjax.varying_rates(formula, survey), end="\n\n")
print(mcjax.varying_rates_ci(formula, survey), end="\n\n")

# The bands of the validation study suggest how far the sum can differ between the thresholds.
bound = (1 - validation.upper.alpha_sum.max()) / (1 - validation.lower.alpha_sum.min())
print(mcjax.varying_rates_ci(formula, survey, ratio_bounds=round(bound, 2), draws=1000))
