"""What stands in for `naive` where there is no instrument."""

import pandas as pd

from mcjax.fitting.covariance import reported_covariance
from mcjax.fitting.prepare import Prepared
from mcjax.results.estimate import Estimate


def fit_ols(prepared: Prepared, *, level: float) -> Estimate:
    design, names = prepared.design, ["ols"]
    rows, y, t = design.rows, design.y, design.t
    spread = rows.mean(t * t)
    slope = rows.mean(t * y) / spread
    terms = rows.weighted((t * (y - slope * t) / spread)[:, None])
    found = reported_covariance(rows, terms, design.sample.names, names)
    return Estimate(
        method="ols",
        title="The regression that ignores misreporting",
        sample=prepared.info,
        assumptions="OLS takes the reported treatment as true and as exogenous.",
        notes=tuple(found.notes),
        level=level,
        params=pd.Series([slope], names, name="estimate"),
        cov=pd.DataFrame(found.covariance, names, names),
        status="not_estimable" if found.failure else "ok",
        message=found.failure,
        _influence=pd.DataFrame(terms, design.sample.index, names).copy,
    )
