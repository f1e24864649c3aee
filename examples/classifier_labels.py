"""Remote work and pay, where a classifier has read each job posting. The data are simulated.

Remote postings pay 0.30 log points more. The classifier errs both ways, and misses most among the
well-paid, which often leave remote work unsaid. Its errors thus depend on the outcome.
"""

import numpy as np
import pandas as pd

import mcjax

rng, n = np.random.default_rng(0), 20_000
senior = rng.random(n) < 0.3
remote = rng.random(n) < 0.1 + 0.1 * senior
pay = 0.3 * remote + 0.5 * senior + 0.3 * rng.normal(size=n)
score = 1 / (1 + np.exp(1.5 - remote * (3.5 - 2 * pay) - rng.normal(size=n)))
postings = pd.DataFrame({"pay": pay, "senior": senior, "score": score})

# Label every posting, and draw some for checking. Those flagged as remote get a higher chance.
flagged = postings["score"] > 0.5
postings["label"] = np.where(flagged, "remote", "office")
postings["chance"] = np.where(flagged, 0.15, 0.04)
drawn = rng.random(n) < postings["chance"]
postings["checked"] = pd.Series(np.where(remote, "remote", "office")).where(drawn)

formula = "pay ~ senior + [label]"
found = mcjax.corrected(formula, postings, truth="checked", sampling="chance", treated="remote")
print(found, found.plan().round(3), sep="\n\n", end="\n\n")

# With the labels as their own truth, the estimate is plain OLS.
columns = {
    "Labels as true": mcjax.corrected(formula, postings, truth="label", treated="remote"),
    "Corrected": found,
}
print(mcjax.table(columns, terms={"beta": "Remote"}))
