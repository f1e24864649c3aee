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


def test_under_jit_vmap_and_grad_it_agrees_and_marks_a_bad_sample(x64):
    def upper(y, data):
        found = on_arrays(data | {"y": y}, "truth", cluster=data["state"], n_clusters=40)
        return found.upper, numbers(found)

    samples = [DATA, DATA.assign(t=2)]
    stacked = {name: np.stack([sample[name] for sample in samples]) for name in DATA}
    fit = jax.jit(jax.vmap(jax.grad(upper, has_aux=True)))
    slopes, found = map(np.array, fit(stacked["y"], stacked))
    assert found[:, 0] == expected(IV, DATA, "truth", cluster="state")
    assert np.isnan(found[:, 1]).all()
    above, below = (upper(DATA.y + step * DATA.true, dict(DATA))[0] for step in (1e-7, -1e-7))
    assert slopes[0] @ DATA.true == pytest.approx((above - below) / 2e-7, rel=1e-4)


def test_jax_arrays_keep_their_precision():
    single = {name: jax.numpy.asarray(DATA[name].to_numpy(np.float32)) for name in DATA}
    found = on_arrays(single, "second_report")
    assert found.pieces.dtype == np.float32
    assert numbers(found) == pytest.approx(numbers(on_arrays(DATA, "second_report")), rel=1e-3)


@pytest.mark.parametrize("source", ["sampling", "counts"])
def test_it_traces_without_an_instrument(source, x64):
    single = {name: DATA[name].to_numpy(np.float32) for name in DATA}
    shapes = jax.eval_shape(lambda data: on_arrays(data, source, None), single)
    assert {field.dtype.name for field in shapes} == {"float32"}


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
