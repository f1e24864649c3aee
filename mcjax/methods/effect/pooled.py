"""The mean effect of the compliers of several groups, each with its own effects and rates."""

from collections.abc import Sequence

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.derivatives import value_and_jacobian
from mcjax.engine.observations import Rows
from mcjax.methods.effect.accuracy import Accuracy
from mcjax.methods.effect.constraints import CLEAR
from mcjax.methods.effect.halves import Linearised

_LEAST_S = 1e-6


def pooled(rows: Rows, groups: Sequence[Linearised], first_stage_f: Sequence[float]) -> Linearised:
    """`rows` are those of all the groups, one after another.

    The pooled effect is ΣRF / ΣFS*, where a group's true first stage FS* is at most FS/s̲. The
    instrument is taken to push every group the same way, unless it clearly does not.
    """
    signs = np.sign([group.first_stage for group in groups])
    usual = signs[np.argmax(first_stage_f)]
    turns = np.where(np.array(first_stage_f) > CLEAR**2, signs, usual)
    counts = [len(group.influence) for group in groups]
    shares = np.add.reduceat(rows.weighted(np.ones(rows.size)), np.cumsum([0, *counts[:-1]]))
    values, unseen = [], []
    for group, sign, turn in zip(groups, signs, turns, strict=True):

        def parts(x: Array, sign: float = sign, turn: float = turn) -> Array:
            return np.stack([turn * x[0], turn * x[1], sign * x[1] / x[2]])

        point = np.array([group.reduced_form, group.first_stage, max(group.s.least, _LEAST_S)])
        value, slopes = value_and_jacobian(parts, point)
        values.append(value + np.column_stack([group.influence, group.s.influence]) @ slopes.T)
        unseen.append((value, slopes[2, 2] ** 2 * group.s.unseen_variance))
    means = shares @ np.stack([value for value, _ in unseen])
    influence = np.concatenate(values) - means
    least, slopes = value_and_jacobian(lambda x: x[1] / x[2], means)
    s = Accuracy(
        np.clip(least, 0, groups[0].s.greatest),
        groups[0].s.greatest,
        influence @ slopes,
        slopes[2] ** 2 * (shares**2 @ [variance for _, variance in unseen]),
        np.bool_(any(group.s.contradicted for group in groups)),
    )
    return Linearised(means[0], means[1], influence[:, :2], s)
