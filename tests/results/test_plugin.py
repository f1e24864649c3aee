"""Results in a table of `maketables`, beside those of other packages."""

import maketables
import numpy as np
import pyfixest
import pytest
import statsmodels.formula.api as smf
from results import built
from support import validated

import mcjax


@pytest.mark.filterwarnings("ignore")
def test_results_share_their_rows_with_pyfixest_and_statsmodels():
    data, formula = validated().assign(g=np.arange(1000) % 50), "y ~ 1 | g | t ~ z"
    effect = mcjax.effect(formula, data, cluster="g")
    corrected = mcjax.corrected(formula, data, cluster="g", truth="admin")
    exact = pyfixest.ssc(k_adj=False, G_adj=False)
    models = [
        smf.ols("y ~ t", data).fit(),
        pyfixest.feols(formula, data, vcov={"CRV1": "g"}, ssc=exact),
        mcjax.naive(formula, data, cluster="g"),
        effect,
        corrected,
    ]
    table = maketables.ETable(models, coef_fmt="b:.4f (se:.4f)")
    rows = {label: list(cells) for (_, label), cells in table.df.iterrows()}
    assert all(rows["t"]) and rows["t"][2] == rows["t"][1]
    assert rows["t"][4].startswith(f"{corrected.params['beta']:.4f}")
    assert rows["Confidence set"][3:] == [str(effect.beta), str(corrected.beta)]
    assert rows["Bounds"][3] == str(effect.bounds)
    assert rows["g"] == ["-", *"xxxx"] and rows["Observations"] == ["1,000"] * 5
    assert str(effect.beta) in table.make(type="tex")


def test_an_analysis_gives_its_lead_and_a_set_gives_no_estimate():
    row = built.analysis().__maketables_coef_table__.loc["t"]
    assert (row["ci95l"], row["ci95u"]) == (0.5, 1.8) and row[["b", "se", "ci90l"]].isna().all()
    assert built.unsolved().__maketables_stat__("Status") == "no solution"
