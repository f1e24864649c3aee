"""What the result of every estimator can do."""

import contextlib
import inspect
import io
import json
import pickle

import numpy as np
import pytest
from support import FORMULA, draw, validated

import mcjax
from mcjax.results.bibliography import works

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
NEEDS = {
    "breakdown": {"beta": 0.5},
    "corrected": {"truth": "admin"},
    "late": {"auxiliary": "v"},
    "late_ci": {"auxiliary": "v"},
    "local_gmm": {"x": "x", "grid": 2},
}
THREE_VALUES = ("lewbel", "varying_rates", "varying_rates_ci")
ESTIMATORS = [
    name
    for name in mcjax.__all__
    if inspect.isfunction(function := getattr(mcjax, name))
    and "formula" in inspect.signature(function).parameters
]


def fitted(name, **options):
    data = draw(0, take_up=(0.15, 0.5, 0.85)) if name in THREE_VALUES else validated()
    x, u = np.random.default_rng(3).random((2, len(data)))
    data = data.assign(x=x, v=u < 0.3 + 0.4 * data.t, g=np.where(x < 0.5, "≥ 5", "δ"))
    if name == "rates_by_threshold":
        return mcjax.rates_by_threshold("y", "said", data.eval("said = y + x"), grid=5, draws=100)
    return getattr(mcjax, name)(FORMULA, data, **NEEDS.get(name, {}), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in (*ESTIMATORS, "rates_by_threshold")),
        *((name, {"by": "g"}) for name in ("effect", "corrected", "naive")),
    ],
    ids=str,
)
def test_it_pickles_prints_in_cp1252_and_gives_frames_json_tables_and_sources(name, options):
    result = fitted(name, **options)
    restored = pickle.loads(pickled := pickle.dumps(result))
    assert b"jax._src.array" not in pickled  # a JAX array would come back in 32 bits
    assert json.loads(json.dumps(restored.to_dict(), allow_nan=False)) == result.to_dict()
    assert restored.summary() == result.summary() == repr(result)
    assert len(result.tidy()) and restored.tidy().equals(result.tidy())
    assert len(result.__maketables_coef_table__)

    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(output):
        print(result, mcjax.table(result), result.citations(), getattr(result, "finding", ""))
    printed = output.buffer.getvalue().decode("cp1252")
    assert "1,000" in printed and "<U+" not in printed and "?" not in printed
    assert not options or ("g=>= 5" in printed and "g=delta" in printed)

    cited = [work for work in works() if f"{{{work.key}," in result.citations("bibtex")]
    assert len(cited) == len(result.citations().splitlines()) > 1
