"""`pure.corrected` agrees with the formula function, on NumPy arrays and under jit and vmap."""

import jax
import numpy as np
import pytest

import mcjax
import mcjax.pure
from tests.validated import COUNTS, IV, OLS, SOURCES, ends, validated

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")

DATA = validated(0, 600)


def on_arrays(data, source, z="z", **options):
    known = {k: COUNTS if k == "counts" else data[name] for k, name in SOURCES[source].items()}
    z = None if z is None else data[z]
    return mcjax.pure.corrected(data["y"], data["t"], z, controls=data["x"], **known, **options)


def numbers(found):
    return [found.estimate, found.alpha0, found.alpha1, found.std_error, found.lower, found.upper]


def expected(formula, data, source, **options):
    found = mcjax.corrected(formula, data, **SOURCES[source], **options)
    return pytest.approx([*found.params, found.std_errors["beta"], *ends(found)], rel=1e-6)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    ("formula", "z", "columns"),
    [
        (IV, "z", {"weights": "w", "cluster": "state", "strata": "stratum"}),
        ("y ~ x + [t ~ z + dose]", ["z", "dose"], {}),
        (OLS, None, {"weights": "w"}),
    ],
)
def test_arrays_agree_with_the_formula(formula, z, columns, source):
    found = on_arrays(DATA, source, z, **{option: DATA[name] for option, name in columns.items()})
    assert numbers(found) == expected(formula, DATA, source, **columns)


@pytest.mark.parametrize(
    ("source", "z"), [("truth", None), ("counts", "z"), ("second_report", "z")]
)
def test_under_jit_and_vmap_it_agrees_and_marks_a_bad_sample(source, z, x64):
    samples = [DATA, validated(1, 600), DATA.assign(t=2)]
    stacked = {name: np.stack([sample[name] for sample in samples]) for name in DATA}
    fit = jax.vmap(lambda d: on_arrays(d, source, z, cluster=d["state"], n_clusters=40))
    found = np.array(numbers(jax.jit(fit)(stacked))).T
    for sample, row in zip(samples[:2], found, strict=False):
        assert row == expected(IV if z else OLS, sample, source, cluster="state")
    assert np.isnan(found[2]).all()


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("z", ["z", None])
def test_a_row_of_weight_zero_counts_for_nothing(source, z):
    padded = on_arrays(DATA, source, z, weights=np.arange(600) < 500)
    assert numbers(padded) == pytest.approx(numbers(on_arrays(DATA[:500], source, z)), rel=1e-6)


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        ({}, "needs a source"),
        ({"truth": "checked"}, "array of numbers"),
        ({"truth": DATA.checked[:10]}, "shape"),
        ({"truth": 2 * DATA.checked}, "only 0 and 1"),
        ({"truth": np.full(600, -1)}, "must take the values 0 and 1"),
        ({"truth": DATA.checked, "sampling": DATA.z}, r"chances in \(0, 1\]"),
        ({"second_report": DATA.t}, "identical"),
        ({"second_report": 1 - DATA.second}, "swapped"),
        ({"counts": [[5, 95], [80, 20]]}, "swapped"),
    ],
)
def test_an_error_names_its_cause(known, cause):
    with pytest.raises(mcjax.DataError, match=cause):
        mcjax.pure.corrected(DATA.y, DATA.t, DATA.z, **known)
