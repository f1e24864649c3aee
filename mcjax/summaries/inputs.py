"""The arrays that the functions of `mcjax.pure` are given, checked and brought to one dtype."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax import limits
from mcjax.engine.arrays import Array, Flag, fresh_views, indicators, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.derivatives import frozen
from mcjax.engine.guards import require
from mcjax.engine.observations import Rows, require_nesting
from mcjax.errors import DataError
from mcjax.summaries.cells import Row


class Inputs(NamedTuple):
    """NumPy arrays if all that was given is NumPy, and else JAX arrays."""

    rows: Rows
    controls: Array  # (rows, columns), or None
    valid: Flag  # false where traced input failed a check, which cannot raise
    instruments: Array | None = None  # (rows, k), with `any_instrument`: z, or its codes' dummies

    def with_weight(self) -> "Inputs":
        """Without the rows of weight zero, if the arrays are NumPy's."""
        weights = self.rows.weights
        if weights is None or namespace(self.rows) is not np or weights.all():
            return self
        return jax.tree.map(lambda x: x[weights > 0] if np.ndim(x) else x, self)

    def or_nan(self, results: Any) -> Any:
        xp = namespace(self, results)
        return jax.tree.map(lambda x: xp.where(self.valid, x, np.nan)[()], results)


def checked_inputs(
    y: Any,
    t: Any,
    z: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    controls: Any = None,
    n_z: Any = 2,
    n_clusters: Any = None,
    also: tuple[Any, ...] = (),
    strata: Any = None,
    n_strata: int | None = None,
    two_way: bool = False,
    any_instrument: bool = False,
    auxiliary: Any = None,
    n_v: int | None = None,
    unknown: bool = False,
) -> Inputs:
    """The arrays become JAX arrays if one of them, or of the further arguments `also`, is one.

    With `two_way`, `cluster` and `n_clusters` may be pairs. With `any_instrument`, and n_z 2 or
    None, z may be any numbers, in one column or several. With `unknown`, t may be −1.
    """
    n_z = 2 if n_z is None and any_instrument else n_z
    limits.check_count("n_z", n_z, 2, limits.MAX_INSTRUMENT_VALUES)
    second, n_second = None, None
    if two_way and isinstance(cluster, tuple | list) and len(cluster) == 2:
        cluster, second = cluster
        n_clusters, n_second = n_clusters if np.ndim(n_clusters) else (n_clusters, n_clusters)
        require(strata is None, "strata takes one array of clusters, not two. Drop one of them.")
    coded = not (any_instrument and n_z == 2)
    named = {"y": y, "t": t, "z": z, "weights": weights, "controls": controls}
    named |= {"cluster": cluster, "second cluster": second, "strata": strata}
    named |= {"auxiliary": auxiliary}
    xp = jnp if any(isinstance(x, jax.Array) for x in (*named.values(), *also)) else np
    given = {name: _numbers(name, x) for name, x in named.items() if x is not None}
    _check_shapes(given, matrices=("controls",) if coded else ("controls", "z"))
    counts = {
        "z": n_z if coded else None,
        "auxiliary": n_v,
        "cluster": _code_count("cluster", given, "n_clusters", n_clusters, least=2),
        "second cluster": _code_count("second cluster", given, "n_clusters", n_second, least=2),
        "strata": _code_count("strata", given, "n_strata", n_strata, least=1),
    }
    valid = _check_values(given, counts, unknown)

    floating = jax.dtypes.issubdtype(given["y"].dtype, np.floating)
    dtype = np.promote_types(given["y"].dtype, np.float32) if floating else np.dtype(float)
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    cast = {
        name: xp.asarray(x, np.int32 if counts.get(name) else dtype) for name, x in given.items()
    }
    row = Row(cast["y"], cast["t"], cast["z"], cast.get("auxiliary"))
    controls = instruments = None
    rows = Rows(
        row,
        cast.get("weights"),
        cast.get("cluster"),
        counts["cluster"],
        second_cluster=cast.get("second cluster"),
        n_second_clusters=counts["second cluster"],
        strata=cast.get("strata"),
        n_strata=counts["strata"],
    )
    if "strata" in cast and "cluster" in cast:
        valid &= require_nesting(rows)
    if "controls" in cast and cast["controls"].size:
        controls = cast["controls"].reshape(len(row.y), -1)
        valid &= require(
            _full_rank(rows, frozen(controls)),
            "A column of controls is constant, or a combination of the others. Leave it out; the "
            "intercept is always included.",
        )
    if any_instrument:
        instruments = indicators(row.z, n_z)[:, 1:] if coded else row.z.reshape(len(row.y), -1)
        instruments = instruments.astype(dtype)
        together = instruments if controls is None else xp.hstack([controls, instruments])
        valid &= require(
            _full_rank(rows, frozen(together)),
            "A column of z is constant, or a combination of the controls and the other columns. "
            "Leave it out.",
        )
    return Inputs(rows, controls, valid, instruments)


def _full_rank(rows: Rows, controls: Array) -> Array:
    xp, eps = namespace(rows, controls), float(np.finfo(controls.dtype).eps)
    centred = controls - rows.mean(controls)
    products = frozen(rows.weighted(centred).T @ centred)
    varies = xp.diagonal(products) > (30 * eps) ** 2 * rows.mean(controls**2)
    spreads = xp.sqrt(xp.where(varies, xp.diagonal(products), 1))
    least = xp.linalg.eigvalsh(products / spreads / spreads[:, None])[0]
    return varies.all() & (least > 30 * eps)


def _numbers(name: str, values: Any) -> Array:
    if isinstance(values, jax.core.Tracer):
        return values
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" and not jax.dtypes.issubdtype(array.dtype, np.floating):
        raise DataError(
            f"{name} must be an array of numbers, not of {array.dtype}. For labels and column "
            "names, use the function of the same name in mcjax itself."
        )
    return fresh_views(array)


def _check_shapes(given: dict[str, Array], matrices: tuple[str, ...]) -> None:
    if given["y"].ndim != 1 or len(given["y"]) < 2:
        raise DataError(
            f"y must be a vector with an entry for each row, but has shape {given['y'].shape}. "
            "For many samples, use jax.vmap."
        )
    for name, x in given.items():
        if x.shape[:1] != given["y"].shape or x.ndim > (2 if name in matrices else 1):
            raise DataError(
                f"{name} has shape {x.shape}, but y has {len(given['y']):,} rows. Give it one "
                "entry for each."
            )


def _code_count(
    name: str, given: dict[str, Array], option: str, count: int | None, least: int
) -> int | None:
    """How many codes the array `name` has, which the keyword `option` states as `count`."""
    if (codes := given.get(name)) is None:
        if count is not None:
            raise DataError(f"{option} is given without {name}. Pass the codes too.")
        return None
    if count is None and isinstance(codes, jax.core.Tracer):
        raise DataError(f"Under jit or vmap, {name} needs {option}, the number of its codes.")
    count = int(np.nan_to_num(codes).max()) + 1 if count is None else count
    return limits.check_count(option, count, least, max(len(codes), limits.MAX_STUDY_ROWS))


def _check_values(given: dict[str, Array], counts: dict[str, Any], unknown: bool) -> Flag:
    def finite(x: Array) -> Array:
        return namespace(x).isfinite(x)

    def codes(count: Any) -> Callable[[Array], Array]:
        return lambda x: (x >= 0) & (x <= count - 1) & (x == namespace(x).floor(x))

    n_z = counts["z"]
    complete = (finite, "finite numbers. Drop the rows with a missing value")
    wanted = f"the codes 0 to {n_z and n_z - 1}. Recode it, or set n_z to its number of values"
    rules = {
        "y": complete,
        "t": (codes(2), "0 and 1. Recode it"),
        "z": complete if n_z is None else (codes(n_z), wanted),
        "weights": (lambda x: finite(x) & (x >= 0), "finite numbers of at least 0"),
        "controls": complete,
        "auxiliary": (codes(counts["auxiliary"]), "the codes 0 to n_v − 1. Recode it, or set n_v"),
        "strata": (codes(counts["strata"]), "the codes 0 to n_strata − 1. Recode it"),
    }
    if unknown:
        rules["t"] = (lambda x: (x == 0) | (abs(x) == 1), "0, 1 and −1 for unknown. Recode it")
    for name in ("cluster", "second cluster"):
        rules[name] = (codes(counts[name]), "the codes 0 to n_clusters − 1. Recode it")
    valid: Flag = True
    for name, x in given.items():
        test, wanted = rules[name]
        valid &= require(test(x).all(), f"{name} must hold only {wanted}.")
    if n_z is None:
        return valid
    used = indicators(given["z"], n_z)
    if "weights" in given:
        used = used & (given["weights"] > 0)[:, None]
    return valid & require(
        used.any(axis=0).all(),
        f"z must take each of the codes 0 to {n_z - 1} in a row of positive weight. Recode it, and "
        "set n_z to its number of values.",
    )
