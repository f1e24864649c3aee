"""What `gmm` is given, as arrays: parameters, bounds, and the rows that the moments read."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mcjax.data.frames import require
from mcjax.data.load import Columns, load_columns, load_columns_by
from mcjax.engine.arrays import PyTree
from mcjax.engine.observations import MomentFunction, Rows
from mcjax.errors import DataError, refuse_traced


class Loaded(NamedTuple):
    rows: PyTree  # what the moment function sees, with one entry a row on axis 0
    columns: Columns


def as_params(tree: Any, option: str) -> PyTree:
    """Finite float64 leaves. A plain list or tuple of numbers becomes one array."""
    try:
        found = jax.tree.map(lambda leaf: np.asarray(leaf, float), tree, is_leaf=_is_vector)
    except (TypeError, ValueError):
        raise DataError(f"{option} must hold numbers, in arrays or dicts of them.") from None
    values = flat(found)
    if not (len(values) and np.isfinite(values).all()):
        raise DataError(f"{option} must hold at least one number, and no NaN or infinity.")
    return found


def _is_vector(node: Any) -> bool:
    return type(node) in (list, tuple) and all(isinstance(item, Real) for item in node)


def flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))])


def term_names(tree: PyTree, root: str) -> list[str]:
    """Names such as "scale", "slopes[1]" and "rates.alpha0", in the order of `flat`."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or root)
        + (f"[{','.join(map(str, index))}]" if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def shaped_like(start: PyTree, given: Any, default: PyTree, option: str) -> PyTree:
    """`given` in the structure of `start`. A number is repeated; what is missing is `default`'s."""
    if given is None:
        return default
    if isinstance(start, Mapping) and isinstance(given, Mapping):
        if unknown := [key for key in given if key not in start]:
            raise DataError(f"{option} names {unknown[0]!r}, but start has only {list(start)}.")
        parts = {
            key: shaped_like(start[key], given.get(key), default[key], option) for key in start
        }
        return type(start)(parts)  # type: ignore[call-arg]
    try:
        if isinstance(given, Real):
            return jax.tree.map(lambda leaf: np.full(leaf.shape, float(given)), start)
        if isinstance(start, np.ndarray):
            entries = np.broadcast_to(np.asarray(given, object), start.shape)
            return np.where(pd.isna(entries), default, entries).astype(float)
        structure: Any
        children, structure = jax.tree.flatten(start, is_leaf=lambda node: node is not start)
        triples = zip(children, *map(structure.flatten_up_to, (given, default)), strict=True)
        return structure.unflatten([shaped_like(a, b, c, option) for a, b, c in triples])
    except (TypeError, ValueError):
        raise DataError(f"{option} must have the structure and the shapes of start.") from None


def load_rows(
    moments: MomentFunction, start: PyTree, data: Any, by: str | None, **options: str | None
) -> dict[Hashable, Loaded]:
    """The complete rows, by group (None without `by`). `options` are weights and cluster."""

    def load(frame: Any, names: list[str]) -> dict[Hashable, Columns]:
        if by is None:
            return {None: load_columns(frame, names, **options)}  # type: ignore[arg-type]
        return load_columns_by(frame, names, by, **options)

    if isinstance(data, pd.Series):
        if by is not None or any(options.values()):
            raise DataError("weights=, cluster= and by= name columns, so pass the data as a frame.")
        loaded = load(data.to_frame("data"), ["data"])[None]
        return {None: Loaded(loaded.values["data"], loaded)}
    for leaf in jax.tree.leaves(data):
        refuse_traced(leaf)
    if not isinstance(data, Mapping | tuple | list | np.ndarray | jax.Array):
        names = _keys_read(moments, start, lambda _: jnp.zeros(()))
        return {label: Loaded(found.values, found) for label, found in load(data, names).items()}

    named = [name for name in (by, *options.values()) if name is not None]
    source: Any = data._asdict() if hasattr(data, "_asdict") else data
    if named and not isinstance(source, Mapping):
        raise DataError("weights=, cluster= and by= name columns, so pass the data as a dict.")
    require(named, list(source) if named else [])
    tree = _arrays_read(moments, start, data)
    leaves = jax.tree.leaves(tree)
    structure: Any = jax.tree.structure(tree)
    names = term_names(jax.tree.map(lambda _: 0, tree), "data")
    frame = {name: _one_column(name, leaf) for name, leaf in zip(names, leaves, strict=True)}
    frame |= {name: np.asarray(source[name]) for name in named}

    def kept(name: str, leaf: np.ndarray, found: Columns) -> np.ndarray:
        if leaf.dtype.kind in "iub":  # as they are, so that they can index and mask
            return leaf[found.index]
        return found.values[name] if leaf.ndim == 1 else leaf[found.index].astype(float)

    return {
        label: Loaded(structure.unflatten(map(kept, names, leaves, [found] * len(names))), found)
        for label, found in load(frame, names).items()
    }


def _arrays_read(moments: MomentFunction, start: PyTree, data: Any) -> PyTree:
    def arrays(tree: Any) -> PyTree:
        return jax.tree.map(np.asarray, tree, is_leaf=_is_vector)

    def blank(leaf: np.ndarray) -> jax.Array:
        return jnp.zeros(leaf.shape[1:], leaf.dtype if leaf.dtype.kind in "iub" else float)

    def example(key: str) -> PyTree:
        require([key], list(data))
        return jax.tree.map(blank, arrays(data[key]))

    if not isinstance(data, Mapping):
        return arrays(data)
    return {key: arrays(data[key]) for key in _keys_read(moments, start, example)}


def _one_column(name: str, leaf: np.ndarray) -> np.ndarray:
    """A column that is missing or infinite in just the rows where `leaf` is."""
    if leaf.ndim == 0 or (leaf.ndim > 1 and leaf.dtype.kind not in "iubf"):
        raise DataError(f"{name!r} in the data must be an array of numbers with one entry a row.")
    return leaf if leaf.ndim == 1 else np.abs(leaf.reshape(len(leaf), -1)).max(axis=1)


def _keys_read(moments: MomentFunction, start: PyTree, example: Callable[[str], Any]) -> list[str]:
    """The columns that the moments read, so that a gap in any other column costs no row."""
    row = _Recorder(example)
    with jax.enable_x64(True):
        jax.eval_shape(lambda params: moments(params, row), start)
    if not row.read:
        raise DataError('The moment function reads no column. Index its row, as in row["y"].')
    return list(row.read)


class _Recorder(Mapping):
    def __init__(self, example: Callable[[str], Any]) -> None:
        self.example = example
        self.read: dict[str, None] = {}

    def __getitem__(self, key: str) -> Any:
        if not isinstance(key, str):
            raise DataError(f'The moments ask for row[{key!r}]. Use a column name, as in row["y"].')
        self.read[key] = None
        return self.example(key)

    def __iter__(self) -> Iterator[str]:
        raise DataError('The moments must ask for each column by name, as in row["y"].')

    def __len__(self) -> int:
        return len(list(iter(self)))


def padded(loaded: Loaded) -> Rows:
    """The rows, filled up with weightless copies so that similar samples share compiled code."""
    columns = loaded.columns
    count, clusters = columns.nobs, columns.n_clusters
    taken = np.minimum(np.arange(_capacity(count)), count - 1)
    weights = np.zeros(len(taken))
    weights[:count] = 1 if columns.weights is None else columns.weights
    rows, cluster = jax.tree.map(lambda leaf: leaf[taken], (loaded.rows, columns.cluster))
    return Rows(rows, weights, cluster, clusters and _capacity(clusters))


def _capacity(count: int) -> int:
    """The next power of two, or for large sizes the next of eight steps towards it."""
    power = 1 << (count - 1).bit_length()
    step = power if count <= 2**15 else power // 16
    return -(-count // step) * step
