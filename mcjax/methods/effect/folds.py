"""Cross-fitting, on folds that the data alone decide."""

from collections.abc import Sequence

import numpy as np

from mcjax.engine.arrays import Array, group_sums, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows

N_FOLDS = 5


def folds(rows: Rows, columns: Sequence[Array]) -> Array:
    """A fold for each row, as if drawn at random for each cluster.

    Units are put in an order that depends only on their values in `columns`, and take a fixed
    random sequence of folds. So neither the rows' order nor a column's zero, unit or sign matters.
    """
    xp = namespace(rows, columns)
    shares = frozen(rows.weighted(xp.ones_like(columns[0])))
    scaled = []
    for column in map(frozen, columns):
        column = column - shares @ column
        scaled.append(column / xp.sqrt(shares @ column**2 + xp.finfo(column.dtype).tiny))
    factors = np.sqrt(np.arange(len(scaled)) + np.pi).tolist()
    # Squares do not see a column's sign. The second sum tells a value from its mirror image.
    key = xp.log1p(sum(f * column**2 for f, column in zip(factors, scaled, strict=True)))
    pairs = zip(factors, scaled, [*scaled[1:], scaled[0]], strict=True)
    key = key + sum(f * a * b * (shares @ (a * b)) for f, a, b in pairs)
    key = key + sum(f * c * (shares @ (c * key)) for f, c in zip(factors, scaled, strict=True))
    mass = rows.unit_totals(shares)
    key = rows.unit_totals(shares * (key + np.e))
    place = xp.argsort(xp.argsort(xp.where(mass > 0, key, np.inf)))
    fold = xp.asarray(np.random.RandomState(0).randint(N_FOLDS, size=len(key)))[place]
    return fold if rows.cluster is None else fold[rows.cluster]


def cross_fitted_slopes(rows: Rows, features: Array, target: Array, fold: Array) -> Array:
    """(folds, k): for each fold, the regression of `target` on centred `features` in the others."""
    xp = namespace(rows, features, target)
    spread = xp.sqrt(rows.mean(features * features) + xp.finfo(features.dtype).tiny)
    features = xp.column_stack([features / spread, xp.ones_like(target)])
    weighted = rows.weighted(features)
    grams = xp.stack([(weighted.T * (fold == k)) @ features for k in range(N_FOLDS)])
    cross = group_sums(weighted * target[:, None], fold, N_FOLDS)
    # The ridge only settles features that repeat each other.
    ridge = xp.finfo(features.dtype).eps ** 0.6 * np.eye(features.shape[1], dtype=features.dtype)
    slopes = xp.linalg.solve(grams.sum(0) - grams + ridge, (cross.sum(0) - cross)[..., None])
    return slopes[:, :-1, 0] / spread


def predicted(features: Array, slopes: Array, fold: Array) -> Array:
    """Each row's `features` times the `slopes` of its fold."""
    return namespace(features, slopes).take_along_axis(features @ slopes.T, fold[:, None], 1)[:, 0]
