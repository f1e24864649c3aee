"""A design that takes the user's own data as the population."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.data.load import load
from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Numeric, indicators
from mcjax.errors import DataError
from mcjax.fitting.design import Design
from mcjax.limits import MAX_STUDY_EFFECTS
from mcjax.simulation.draw import Draw, Validation, misreported

_OVERFLOW = 1e-9  # the chance that the drawn clusters exceed their room, which fails the draw
_REDUNDANT = 1e-9  # the share of its variance below which a control adds nothing


def _static() -> Any:
    return field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """A pytree, so that its rows are arguments of the compiled program and not constants in it."""

    rows: Draw  # sorted by cluster, with the true treatment as t
    tilt: Array  # the rank of y among the rows of the same treatment, from −1 to 1 with mean 0
    edges: Array | None  # where each cluster starts and the last ends, or None
    beta: float = _static()
    formula: str = _static()
    n_z: int | None = _static()
    n_v: int = _static()
    cluster_rows: tuple[tuple[int, int], ...] = _static()  # each length, and how many have it

    def __repr__(self) -> str:
        return f"<Population of {self.n_rows:,} rows: {self.formula}, true effect {self.beta:.4g}>"

    @property
    def n_rows(self) -> int:
        return len(self.tilt)

    def digest(self) -> str:
        digest = hashlib.sha256(repr(self.n_z).encode())
        for name, column in {**vars(self.rows), "edges": self.edges}.items():
            if column is not None:
                digest.update(name.encode() + np.asarray(column, float).tobytes())
        return digest.hexdigest()[:16]

    def __call__(
        self,
        key: Array,
        n: int,
        alpha0: Numeric = 0.0,
        alpha1: Numeric = 0.0,
        differential: Numeric = 0.0,
        checked: Numeric | None = None,
        checked_treated: Numeric | None = None,
        validation_rows: Numeric | None = None,
        second_alpha0: Numeric | None = None,
        second_alpha1: Numeric | None = None,
    ) -> tuple[Draw, dict[str, Numeric]]:
        choosing, reporting, filling = jax.random.split(key, 3)
        if self.edges is None:
            index: Array = jax.random.randint(choosing, (n,), 0, self.n_rows)
            drawn = _take(self.rows, index)
        else:
            index, drawn = self._clusters(choosing, n)
        if drawn.controls is not None:
            drawn = replace(drawn, controls=_full_rank(filling, drawn.controls))
        factor = 1 + differential * _take(self.tilt, index)
        validation = Validation(
            checked, checked_treated, validation_rows, second_alpha0, second_alpha1
        )
        drawn = misreported(reporting, drawn, (alpha0, alpha1), validation, factor)
        return drawn, {"beta": self.beta, "alpha0": alpha0, "alpha1": alpha1}

    def _clusters(self, key: Array, n: int) -> tuple[Array, Draw]:
        """As many whole clusters as hold n rows on average, then rows of weight zero."""
        edges = jnp.asarray(self.edges)
        count = max(round(n * (len(edges) - 1) / self.n_rows), 2)
        chosen = jax.random.randint(key, (count,), 0, len(edges) - 1)
        ends = jnp.cumsum(edges[chosen + 1] - edges[chosen])
        place = jnp.arange(_room(self.cluster_rows, count))
        cluster = jnp.searchsorted(ends, place, side="right").clip(max=count - 1)
        index = edges[chosen + 1][cluster] - (ends[cluster] - place).clip(1)
        drawn = replace(_take(self.rows, index), cluster=cluster, n_clusters=count)
        if len(self.cluster_rows) == 1:
            return index, drawn
        weights = (place < ends[-1]) * (1.0 if drawn.weights is None else drawn.weights)
        y = jnp.where(ends[-1] <= len(place), drawn.y, jnp.nan)
        return index, replace(drawn, y=y, weights=weights)


@documented
def resample(
    formula: str,
    data: Any,
    *,
    auxiliary: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    treated: Hashable = None,
) -> Population:
    """A design that draws from your own data, and misreports its treatment at known rates.

    The data are the population and their treatment is taken as true, so the true effect is their
    2SLS coefficient (OLS, with no instrument). A sample is n rows drawn with replacement, with
    their controls and weights. A study's grid sets:

    - `n`: by default, as many rows as the data have.
    - `alpha0`, `alpha1`: the shares of the untreated and of the treated who misreport (0).
    - `differential`: d from −1 to 1 (0). A row's rate is multiplied by 1 + d·(2r − 1), where r is
      the rank of its outcome, from 0 to 1, among the rows with its true treatment.
    - For `corrected`, as in `designs.dgj`: `checked`, `checked_treated`, `validation_rows`,
      `second_alpha0` and `second_alpha1`.

    Parameters
    ----------
    {shared}
    auxiliary : str, optional
        The column that `late` takes as V.
    cluster : str, optional
        The column of clusters. Whole clusters are then drawn, as many as hold n rows on average.

    Returns
    -------
    Population
        A design for `Study`. Its `beta` is the true effect.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> from mcjax.simulation import Study, resample
    >>> design = resample("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> round(design.beta, 3)
    1.317
    >>> Study(design, ["effect", "iv"], grid={"alpha0": 0.05, "alpha1": [0.1, 0.2]})
    <Study of resample: 2 settings × 1,000 replications of effect, iv>
    """
    columns = {"auxiliary": auxiliary, "weights": weights, "cluster": cluster}
    sample = load(formula, data, **columns, treated=treated, exogenous=True)
    if sample.second_cluster is not None:
        raise DataError(
            "Two-way clusters cannot be drawn whole. Give cluster= the one with fewer clusters."
        )
    z = sample.z if sample.instruments is None else sample.instruments
    rows = Draw(sample.y, sample.t, z, sample.v, _controls(sample), sample.weights)
    tilt, edges, lengths = _tilt(sample), None, np.zeros(0, int)
    order = np.arange(sample.nobs)
    if sample.cluster is not None:
        order, lengths = np.argsort(sample.cluster, kind="stable"), np.bincount(sample.cluster)
        edges = np.append(0, np.cumsum(lengths))
    rows, tilt = jax.tree.map(lambda column: column[order], (rows, tilt))
    table = tuple(zip(*(x.tolist() for x in np.unique(lengths, return_counts=True)), strict=True))
    beta = _coefficient(Design(sample), exogenous=z is None)
    counts = sample.n_z or None, sample.n_v
    return Population(rows, tilt, edges, beta, sample.names.formula, *counts, table)


def _coefficient(design: Design, exogenous: bool) -> float:
    if exogenous:
        return float(design.rows.mean(design.y * design.t) / design.rows.mean(design.t**2))
    return float(design.ratio.reduced_form / design.ratio.first_stage)


def _controls(sample: Sample) -> np.ndarray | None:
    """With absorbed effects as dummies, which is how the functions of arrays take them."""
    if not sample.absorbed:
        return sample.controls
    counts = [int(codes.max()) + 1 for codes in sample.absorbed]
    if sum(counts) > MAX_STUDY_EFFECTS:
        raise DataError(
            f"The fixed effects have {sum(counts):,} levels, and a study takes up to "
            f"{MAX_STUDY_EFFECTS}. Use coarser groups, or leave the effects out."
        )
    dummies = [indicators(c, k)[:, 1:] for c, k in zip(sample.absorbed, counts, strict=True)]
    columns = np.column_stack([*dummies, *([] if sample.controls is None else [sample.controls])])
    with jax.enable_x64(True):
        redundant = np.asarray(_redundant(jnp.asarray(columns, float)))
    return columns[:, ~redundant].astype(float)


def _tilt(sample: Sample) -> np.ndarray:
    tilt = np.empty(sample.nobs)
    for here in (sample.t == 0, sample.t == 1):
        codes = np.unique(sample.y[here], return_inverse=True)[1]
        mass = np.bincount(codes, None if sample.weights is None else sample.weights[here])
        tilt[here] = ((2 * np.cumsum(mass) - mass) / mass.sum() - 1)[codes]
    return tilt


def _take(columns: Any, index: Array) -> Any:
    return jax.tree.map(lambda column: jnp.asarray(column)[index], columns)


def _room(cluster_rows: tuple[tuple[int, int], ...], count: int) -> int:
    """The rows that `count` drawn clusters all but surely fit in, by Chernoff's bound."""
    lengths, frequencies = np.transpose(cluster_rows)
    longest = lengths.max()
    slopes = np.geomspace(1e-4, 50, 200) / longest
    generating = np.exp(slopes[:, None] * lengths) @ frequencies / frequencies.sum()
    bounds = (count * np.log(generating) - np.log(_OVERFLOW)) / slopes
    return int(min(np.ceil(bounds.min()), count * longest))


def _redundant(controls: Array) -> Array:
    """Which columns the intercept and the columns before them explain."""
    centred = controls - controls[0]  # makes a constant column exactly zero
    centred = centred - centred.mean(axis=0)
    products = centred.T @ centred
    least = _REDUNDANT * jnp.diagonal(products)

    def eliminate(left: Array, at: Array) -> tuple[Array, Array]:
        redundant = left[at, at] <= least[at]
        row, pivot = jnp.asarray(left[at]), jnp.where(redundant, jnp.inf, left[at, at])
        return left - jnp.outer(row, row / pivot), redundant

    return jax.lax.scan(eliminate, products, jnp.arange(len(products)))[1]


def _full_rank(key: Array, controls: Array) -> Array:
    """A draw can miss a rare category. Shapes are fixed, so noise stands in for its column."""
    redundant = _redundant(controls)

    def filled() -> Array:
        return jnp.where(redundant, jax.random.uniform(key, controls.shape), controls)

    return jax.lax.cond(redundant.any(), filled, lambda: controls)
