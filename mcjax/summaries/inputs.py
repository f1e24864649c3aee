"""The arrays that the functions of `mcjax.pure` are given, checked and brought to one dtype."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import limits
from mcjax.engine.arrays import Array, indicators, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.errors import DataError
from mcjax.summaries.cells import Row


class Inputs(NamedTuple):
    """NumPy arrays if all that was given is NumPy, and else JAX arrays."""

    rows: Rows
    controls: Array  # (rows, columns), or None
    valid: Array  # false where traced input failed a check, which cannot raise

    def or_nan(self, results: Any) -> Any:
        xp = namespace(self, results)
        return jax.tree.map(lambda x: xp.where(self.valid, x, np.nan)[()], results)


def require(holds: Array, message: str) -> Array:
    """Raise `message` if `holds` is known to be false. Under tracing, only hand it back."""
    if not isinstance(holds, jax.core.Tracer) and not holds:
        raise DataError(message)
    return holds


def checked_inputs(
    y: Any,
    t: Any,
    z: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: int | None = None,
    also: tuple[Any, ...] = (),
) -> Inputs:
    """The arrays become JAX arrays if one of them, or of the further arguments `also`, is one."""
    limits.check_count("n_z", n_z, 2, limits.MAX_INSTRUMENT_VALUES)
    named = {"y": y, "t": t, "z": z, "weights": weights, "cluster": cluster, "controls": controls}
    xp = jnp if any(isinstance(x, jax.Array) for x in (*named.values(), *also)) else np
    given = {name: _numbers(name, x) for name, x in named.items() if x is not None}
    _check_shapes(given)
    n_clusters = _cluster_count(given.get("cluster"), n_clusters)
    valid = _check_values(given, n_z, n_clusters)

    floating = jnp.issubdtype(given["y"].dtype, jnp.floating)
    dtype = np.promote_types(given["y"].dtype, np.float32) if floating else np.dtype(float)
    dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)
    cast = {
        name: xp.asarray(x, np.int32 if name in ("z", "cluster") else dtype)
        for name, x in given.items()
    }
    row = Row(cast["y"], cast["t"], cast["z"])
    rows, controls = Rows(row, cast.get("weights"), cast.get("cluster"), n_clusters), None
    if "controls" in cast and cast["controls"].size:
        controls = cast["controls"].reshape(len(row.y), -1)
        valid &= require(
            _full_rank(rows, frozen(controls)),
            "A column of controls is constant, or a combination of the others. Leave it out; the "
            "intercept is always included.",
        )
    return Inputs(rows, controls, valid)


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
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise DataError(
            f"{name} must be an array of numbers, not of {array.dtype}. For labels and column "
            "names, use the function of the same name in mcjax itself."
        )
    return array


def _check_shapes(given: dict[str, Array]) -> None:
    if given["y"].ndim != 1 or len(given["y"]) < 2:
        raise DataError(
            f"y must be a vector with an entry for each row, but has shape {given['y'].shape}. "
            "For many samples, use jax.vmap."
        )
    for name, x in given.items():
        if x.shape[:1] != given["y"].shape or x.ndim > (2 if name == "controls" else 1):
            raise DataError(
                f"{name} has shape {x.shape}, but y has {len(given['y']):,} rows. Give it one "
                "entry for each."
            )


def _cluster_count(cluster: Array, n_clusters: int | None) -> int | None:
    if cluster is None:
        if n_clusters is not None:
            raise DataError("n_clusters is given without cluster. Pass the clusters' codes too.")
        return None
    if n_clusters is None and isinstance(cluster, jax.core.Tracer):
        raise DataError("Under jit or vmap, cluster needs n_clusters, the number of its codes.")
    count = int(np.nan_to_num(cluster).max()) + 1 if n_clusters is None else n_clusters
    return limits.check_count("n_clusters", count, 2, max(len(cluster), limits.MAX_STUDY_ROWS))


def _check_values(given: dict[str, Array], n_z: int, n_clusters: int | None) -> Array:
    def finite(x: Array) -> Array:
        return namespace(x).isfinite(x)

    def codes(count: Any) -> Callable[[Array], Array]:
        return lambda x: (x >= 0) & (x <= count - 1) & (x == namespace(x).floor(x))

    rules = {
        "y": (finite, "finite numbers. Drop the rows with a missing value"),
        "t": (codes(2), "0 and 1. Recode it"),
        "z": (
            codes(n_z),
            f"the codes 0 to {n_z - 1}. Recode it, or set n_z to its number of values",
        ),
        "weights": (lambda x: finite(x) & (x >= 0), "finite numbers of at least 0"),
        "cluster": (codes(n_clusters), "the codes 0 to n_clusters − 1. Recode it"),
        "controls": (finite, "finite numbers. Drop the rows with a missing value"),
    }
    valid = True
    for name, x in given.items():
        test, wanted = rules[name]
        valid &= require(test(x).all(), f"{name} must hold only {wanted}.")
    used = indicators(given["z"], n_z)
    if "weights" in given:
        used = used & (given["weights"] > 0)[:, None]
    return valid & require(
        used.any(axis=0).all(),
        f"z must take each of the codes 0 to {n_z - 1} in a row of positive weight. Recode it, and "
        "set n_z to its number of values.",
    )
