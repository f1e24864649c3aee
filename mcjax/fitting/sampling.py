"""How a sample's rows were drawn: its weights, clusters and strata as `Rows`."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.engine.observations import Rows, pair_codes
from mcjax.errors import DataError, warn
from mcjax.summaries.cells import Row


def sampled_rows(sample: Sample, survey_units: pd.Series | None = None) -> Rows:
    """`survey_units` is `units_by_stratum` of the whole survey, if the sample is one group."""
    first, second, strata = sample.cluster, sample.second_cluster, sample.strata
    pairs = units = None
    if first is not None and second is not None:
        pairs = pair_codes(first, second)
    whole = units_by_stratum([sample]) if survey_units is None else survey_units
    if whole is not None:
        units = whole.loc[sample.strata_ids].to_numpy(float)
    return Rows(
        Row(sample.y, sample.t, sample.z, sample.v),
        sample.weights,
        first,
        sample.n_clusters,
        second_cluster=second,
        n_second_clusters=count_codes(second),
        strata=strata,
        n_strata=count_codes(strata),
        stratum_units=units,
        cluster_pairs=pairs,
    )


def joined_rows(samples: Sequence[Sample]) -> Rows:
    """The groups' rows one after another, with the clusters and strata that span them rejoined.

    Each row holds the position of its group.
    """

    def codes(name: str) -> np.ndarray | None:
        if getattr(samples[0], name, None) is None:
            return None
        return pd.factorize(_row_ids(samples, name))[0]

    first, second, strata = map(codes, ("cluster", "second_cluster", "strata"))
    weights = [sample.weights for sample in samples if sample.weights is not None]
    return Rows(
        np.repeat(np.arange(len(samples)), [sample.nobs for sample in samples]),
        np.concatenate(weights) if weights else None,
        first,
        count_codes(first),
        second_cluster=second,
        n_second_clusters=count_codes(second),
        strata=strata,
        n_strata=count_codes(strata),
    )


def _row_ids(samples: Collection[Sample], name: str) -> np.ndarray:
    """The label of each row's cluster or stratum, for the samples one after another."""
    return np.concatenate([getattr(s, f"{name}_ids")[getattr(s, name)] for s in samples])


def count_codes(codes: np.ndarray | None) -> int | None:
    return None if codes is None else int(codes.max()) + 1


def units_by_stratum(samples: Collection[Sample]) -> pd.Series | None:
    """How many clusters, or else rows, the samples together drew in each stratum, by its id."""
    if any(sample.strata is None for sample in samples):
        return None
    strata = pd.Series(_row_ids(samples, "strata"))
    names = next(iter(samples)).names
    if names.cluster is not None:
        clusters = pd.Index(_row_ids(samples, "cluster"))
        strata = strata[~clusters.duplicated()]
    units = strata.value_counts()
    unit = "row" if names.cluster is None else f"cluster of {names.cluster!r}"
    if (lone := int((units == 1).sum())) == len(units):
        raise DataError(
            f"Sampling errors are not estimable: each stratum of {names.strata!r} holds one "
            f"{unit}. Merge strata, or drop strata=."
        )
    if lone:
        warn(
            f"In {lone:,} of the {len(units):,} strata of {names.strata!r} there is one {unit}. "
            "Each is compared with the whole sample's mean, which overstates errors a little. "
            "Merge them with similar strata to avoid that."
        )
    return units
