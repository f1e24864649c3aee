"""Write designs.csv, a simulated panel and survey, and designs.json, what other packages give."""

import json
from importlib.metadata import version
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyfixest
import statsmodels.formula.api as smf
import svy
from ivmodels.confidence_set import ConfidenceSet
from ivmodels.tests import inverse_anderson_rubin_test

HERE = Path(__file__).parent
FORMULAS = [
    "y ~ x | t ~ z",
    "y ~ x | firm | t ~ z",
    "y ~ x | firm + year | t ~ z",
    "y ~ x | firm + year + region | t ~ z + distance",
    "y ~ 1 | year | t ~ distance",
]


def frame(n=700):
    rng = np.random.default_rng(0)
    firm, year, region, stratum = (rng.integers(count, size=n) for count in (45, 32, 5, 16))
    psu = rng.integers(2 + stratum % 3)
    z, (x, u, distance, noise) = rng.integers(2, size=n), rng.normal(size=(4, n))
    shocks = rng.normal(size=(3, 64))
    t = 1.4 * z - 0.7 + 0.4 * distance + u + 0.3 * shocks[0, firm] > 0
    shared = shocks[0, firm] + shocks[1, year] + shocks[2, 4 * stratum + psu]
    y = t * (1 + 0.5 * distance) + x + u + shared * (0.5 + z) + rng.normal(size=n)
    columns = {"y": y, "t": t * 1, "z": z, "x": x, "distance": distance}
    columns |= {"noise": noise, "weak": noise + 0.3 * y, "w": rng.uniform(0.5, 3, n)}
    codes = {"firm": firm, "year": year, "region": region, "stratum": stratum, "psu": psu}
    return pd.DataFrame(columns | codes).round(4)


def fixest(data):
    off = pyfixest.ssc(k_adj=False, G_adj=False)
    exact = pyfixest.MapDemeaner(fixef_tol=1e-12)
    for formula, weights, cluster in product(
        FORMULAS, (None, "w"), ([], ["firm"], ["firm", "year"])
    ):
        vcov = {"CRV1": "+".join(cluster)} if cluster else "hetero"
        options = {"weights": weights, "vcov": vcov, "ssc": off, "demeaner": exact}
        iv = pyfixest.feols(formula, data, **options)
        ols = pyfixest.feols(formula.rpartition("|")[0].replace("~", "~ t +"), data, **options)
        values = {
            name: [fit.coef()["t"], fit.se()["t"]] for name, fit in (("iv", iv), ("ols", ols))
        }
        yield {"formula": formula, "weights": weights, "cluster": cluster or None, **values}


def anderson_rubin(data):
    for name in ("z", "distance", "noise", "weak"):
        arrays = (data[[name]].to_numpy(float), data[["t"]].to_numpy(float), data.y.to_numpy())
        found = inverse_anderson_rubin_test(*arrays, alpha=0.1, C=data[["x"]].to_numpy())
        pieces = ConfidenceSet.from_quadric(found).boundaries
        yield name, [[float(end) for end in piece] for piece in sorted(pieces)]


def survey(data):
    """IV is a ratio of two totals, once the controls are taken out."""

    def products(part):
        y, t, z = (smf.wls(f"{name} ~ x", part, weights=part.w).fit().resid for name in "ytz")
        return part.assign(zy=z * y, zt=z * t)

    def ratio(rows, psu, **options):
        design = svy.Design(stratum="stratum", psu=psu, wgt="w")
        rows = rows.assign(psu=10 * rows.stratum + rows.psu)
        found = svy.Sample(pl.from_pandas(rows), design).estimation.ratio("zy", "zt", **options)
        return [[e.est, e.se] for e in sorted(found.estimates, key=lambda e: e.by_level or 0)]

    by_region = pd.concat(products(part) for _, part in data.groupby("region"))
    for psu in ("psu", None):
        whole, regions = ratio(products(data), psu)[0], ratio(by_region, psu, by="region")
        yield {"cluster": psu, "iv": whole, "by_region": regions}


if __name__ == "__main__":
    data = frame()
    data.to_csv(HERE / "designs.csv", index=False)
    found = {
        "versions": {name: version(name) for name in ("pyfixest", "ivmodels", "svy")},
        "pyfixest": list(fixest(data)),
        "ivmodels": dict(anderson_rubin(data)),
        "svy": list(survey(data)),
    }
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items()]
    (HERE / "designs.json").write_text("{" + ",\n".join(lines).replace("}, {", "},\n {") + "}\n")
