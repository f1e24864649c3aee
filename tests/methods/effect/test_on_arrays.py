"""`pure.effect` under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FORMULA, draw

import mcjax


def sample(seed=0, n=500):
    rng, data = np.random.default_rng(seed), draw(seed, n, beta=4.0, take_up=(0.3, 0.7))
    extra = {"x": rng.normal(size=n), "w": rng.uniform(1, 2, n), "z2": data.t + rng.normal(size=n)}
    return data.assign(**extra, g=np.arange(n) % 50, h=np.arange(n) // 10)


def arrays(data, *names):
    return [data[name].to_numpy() for name in names or "ytz"]


def ends(found):
    return pytest.approx([found.beta.lower, found.beta.upper, found.bounds.lower], rel=1e-6)


def test_jit_and_vmap_agree_with_the_formula(x64):
    def fit(y, t, z, x, w, g):
        design = {"controls": x, "weights": w, "cluster": g, "n_clusters": 50}
        return mcjax.pure.effect(y, t, z, assume="constant_rates", **design)

    samples = [sample(seed) for seed in range(3)]
    columns = np.stack([arrays(data, *"ytzxwg") for data in samples], axis=1)
    columns[0, 2, 0] = np.nan
    found = jax.jit(jax.vmap(fit))(*columns)
    for k, data in enumerate(samples[:2]):
        options = {"assume": "constant_rates", "weights": "w", "cluster": "g"}
        expected = mcjax.effect("y ~ x + [t ~ z]", data, **options)
        assert [found.lower[k], found.upper[k], found.bounds[k, 0]] == ends(expected)
    assert np.isnan(found.lower[2])


def test_other_designs_agree_with_the_formula():
    data = sample().assign(stratum=lambda d: d.g % 5)
    y, t, z, g, h, stratum = arrays(data, *"ytzgh", "stratum")
    cases = [
        (z, {"cluster": (g, h)}, FORMULA, {"cluster": ["g", "h"]}),
        (z, {"cluster": g, "strata": stratum}, FORMULA, {"cluster": "g", "strata": "stratum"}),
        (data[["z", "z2"]].to_numpy(), {"n_z": None}, "y ~ [t ~ z + z2]", {}),
        (data.z2.to_numpy(), {"n_z": None}, "y ~ [t ~ z2]", {}),
    ]
    for instruments, design, formula, options in cases:
        found = mcjax.pure.effect(y, t, instruments, **design)
        expected = mcjax.effect(formula, data, **options)
        assert [found.lower, found.upper, found.bounds[0]] == ends(expected)


def test_derivatives_match_finite_differences(x64):
    y, t, z, w = arrays(sample(), *"ytzw")

    def blend(y, w):
        found = mcjax.pure.effect(y, t, z, weights=w)
        return found.lower + 0.7 * found.upper + 1.3 * found.bounds[0]

    in_y, in_w = map(np.asarray, jax.jit(jax.grad(blend, (0, 1)))(y, w))
    for step in 1e-6 * np.random.default_rng(0).normal(size=(3, len(y))):
        changes = blend(y + step, w) - blend(y - step, w), blend(y, w + step) - blend(y, w - step)
        assert [2 * in_y @ step, 2 * in_w @ step] == pytest.approx(changes, rel=1e-3)


def test_float32_stays_float32_and_close():
    y, t, z = arrays(sample())
    found = mcjax.pure.effect(jnp.asarray(y + 100), t, z, alpha0=(0, 0.3))
    expected = mcjax.pure.effect(y, t, z, alpha0=(0, 0.3))
    assert found.lower.dtype == np.float32
    assert [found.lower, found.upper] == pytest.approx([expected.lower, expected.upper], rel=1e-3)


@pytest.mark.parametrize("assume", ["nondifferential", "constant_rates"])
def test_rows_of_weight_zero_count_for_nothing(assume):
    y, t, z, w = arrays(sample(), *"ytzw")
    padded = mcjax.pure.effect(y, t, z, weights=w * (np.arange(500) < 400), assume=assume)
    kept = mcjax.pure.effect(y[:400], t[:400], z[:400], weights=w[:400], assume=assume)
    assert [padded.lower, padded.upper] == pytest.approx([kept.lower, kept.upper], rel=1e-6)


def test_a_constant_outcome_is_refused():
    y, t, z = arrays(sample())
    with pytest.raises(mcjax.DataError, match="does not vary"):
        mcjax.pure.effect(0 * y, t, z)
