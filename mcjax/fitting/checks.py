"""What a sample must be like for the large-sample theory, and for a constant effect."""

import numpy as np

from mcjax.data.sample import Names, Sample
from mcjax.engine.arrays import Array
from mcjax.errors import DataError, warn

HIGH_LEVERAGE = 0.09  # the controls' mean leverage passes this with effects for groups of ten
HEAP = 0.05  # the share of rows at an end of the outcome that makes it a floor or a ceiling


def warn_if_dominated(net: Array, sample: Sample) -> None:
    """Large-sample theory fails where a few rows carry the variance of y, or the weights.

    `net` is the outcome less its mean or its fitted values.
    """
    names, row = sample.names, max(net.argmax(), net.argmin(), key=lambda i: abs(net[i]))
    if sample.nobs >= 100 and net[row] ** 2 > np.einsum("i,i", net, net) / 2:
        warn(
            f"One value of {names.outcome!r}, {sample.y[row]:g} in row {sample.index[row]}, makes "
            "up most of its variance, which can spoil every result. Check that it is not a code "
            "for a missing value."
        )
    if sample.weights is not None:
        weights = sample.weights / sample.weights.max()
        z = np.zeros(sample.nobs, np.int8) if sample.z is None else sample.z
        effective = np.bincount(z, weights) ** 2 / np.bincount(z, weights**2)
        if (few := (effective < 20) & (effective < np.bincount(z) / 5)).any():
            where = "" if sample.z is None else f" at one value of {names.instrument!r}"
            warn(
                f"The weights {names.weights!r} are so uneven that the rows{where} count as "
                f"{effective[few].min():.1f}, so intervals are too short. Check the largest "
                "weights."
            )


def heaps(sample: Sample) -> str:
    """Where the outcome piles up at an end of its range, in words; empty if it does not."""
    y, found = sample.y, []
    for end, value in (("minimum", y.min()), ("maximum", y.max())):
        count = np.count_nonzero(y == value)
        if count >= max(HEAP * len(y), 10):
            found.append(f"{count / len(y):.0%} of its rows at its {end} ({value:g})")
    return " and ".join(found)


def no_first_stage(names: Names) -> DataError:
    return DataError(
        f"There is no first stage: given the controls, {names.instrument!r} does not move "
        f"{names.treatment!r}. Use another instrument, or fewer controls."
    )


def require_cells(sample: Sample) -> None:
    """For methods that read the law of y − controls·ψ̂ in each (z, T) cell."""
    names = sample.names
    if sample.absorbed:
        dummies = " + ".join(f"C({name})" for name in names.absorbed)
        raise DataError(
            "This method cannot absorb fixed effects. Use `effect` or `naive`, or, if each group "
            f"has many rows, write them among the controls as {dummies}."
        )
    if sample.z is None:
        raise DataError(
            f"This method needs one instrument with a few values, which {names.instrument!r} is "
            "not. `effect` and `naive` take several instruments, and continuous ones."
        )


def require_independent_units(sample: Sample) -> None:
    """For methods that take neither strata nor two-way clusters."""
    if sample.second_cluster is not None or sample.strata is not None:
        design = "two-way clusters" if sample.strata is None else "strata"
        raise DataError(
            f"This method cannot take {design}. `effect`, `naive` and the point estimators, such "
            "as `higher_moments`, can."
        )


def refuse_two_way(sample: Sample) -> None:
    """For tests that whiten many moments, whose two-way covariance is often indefinite."""
    if sample.second_cluster is not None:
        raise DataError(
            "This method cannot take two-way clusters. `effect`, `naive` and the point "
            "estimators, such as `late` and `varying_rates`, can."
        )


def free_clusters(sample: Sample) -> int | None:
    """How many clusters estimate a covariance: the coarser way's, less one a further stratum."""
    if sample.n_clusters is None:
        return None
    if sample.second_cluster is not None:
        return min(sample.n_clusters, int(sample.second_cluster.max()) + 1)
    return sample.n_clusters - (0 if sample.strata is None else int(sample.strata.max()))


def clusters_in_words(sample: Sample) -> str:
    names, count = sample.names, free_clusters(sample)
    second = sample.second_cluster is not None and count != sample.n_clusters
    column = names.second_cluster if second else names.cluster
    beyond = "" if sample.strata is None else ", not counting one for each further stratum,"
    return f"{count} clusters of {column!r}{beyond}"


def has_small_groups(n_controls: int, n_rows: int) -> bool:
    return n_controls > max(HIGH_LEVERAGE * n_rows, 10)


def warn_if_small_groups(sample: Sample) -> None:
    """Each row's own error and report enter its group's effect, and so y − controls·ψ̂.

    That biases its moments by about the mean leverage, against a sampling error of 1/√n. Simulated
    coverage holds where leverage·√n is 2, and falls to 83–90% at 4 and to 37% at 8.
    """
    count = 0 if sample.controls is None else sample.controls.shape[1]
    if has_small_groups(count, sample.nobs) or count > 2 * np.sqrt(sample.nobs):
        warn(
            f"The controls make {count:,} columns for {sample.nobs:,} rows (a mean leverage of "
            f"{count / sample.nobs:.2f}), as effects of small groups do. Removing them distorts "
            "the outcome, so this method can miss by far. `effect` stays valid."
        )
