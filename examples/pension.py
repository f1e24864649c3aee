"""401(k) participation and net financial assets, with eligibility as the instrument.

Nobody ineligible reports participating, so there are no false positives: α0 = 0.
"""

import mcjax

pensions = mcjax.datasets.load("401k")
formula = "nettfa ~ [p401k ~ e401k]"

print(mcjax.bounds(formula, pensions), end="\n\n")

# Eligibility goes with income, and assets spread out with income, so the equalities are doubtful.
print(mcjax.robust_ci(formula, pensions, method="conditional", moments="inequalities"))
