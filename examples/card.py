"""College and wages in Card's (1995) data, where schooling is self-reported."""

import mcjax

card = mcjax.datasets.load("card")
formula = "lwage ~ [college ~ nearc4]"

print(mcjax.robust_ci(formula, card, method="conditional"), end="\n\n")

# Suppose that a validation study put both rates of misreporting below 10%.
known = {"alpha0": (0, 0.1), "alpha1": (0, 0.1)}
print(mcjax.bounds(formula, card, **known), end="\n\n")

print(mcjax.breakdown(formula, card, beta=0.5))
