"""The rows at the foot of a table that say how its specifications differ."""

import re
from collections.abc import Sequence

from mcjax.results.sample_info import SampleInfo

_DUMMY = re.compile(r"(?:(?:C|factor)\((?P<marked>[^,()]+)[^()]*\)|(?P<bare>[^:(\[]+))\[[^\]]*\]")
_MOST_CHARACTERS = 24  # of a list of controls; a longer one is counted instead


def specification_rows(samples: Sequence[SampleInfo]) -> dict[str, list[str]]:
    """A cell for each sample in each row. A row that says nothing of any is blank throughout."""

    def differing(names: list[str | None]) -> list[str]:
        return [name or "" if len(set(names)) > 1 else "" for name in names]

    def or_none(cells: list[str]) -> list[str]:
        return [cell or "none" if any(cells) else "" for cell in cells]

    strengths = [sample.first_stage_f for sample in samples]
    return {
        "Outcome": [sample.outcome or "" for sample in samples],
        "Treatment": differing([sample.treatment for sample in samples]),
        "Instrument": or_none(differing([sample.instrument for sample in samples])),
        "Controls": or_none([_controls(sample) for sample in samples]),
        "Fixed effects": or_none([", ".join(fixed_effects(sample)) for sample in samples]),
        "Weights": or_none([sample.weights or "" for sample in samples]),
        "Clusters": or_none([_clusters(sample) for sample in samples]),
        "Strata": or_none([_counted(sample.strata, sample.n_strata) for sample in samples]),
        "First-stage F": ["" if f is None else f"{f:,.1f}" for f in strengths],
        "Rows": [f"{sample.nobs:,}" for sample in samples],
    }


def fixed_effects(sample: SampleInfo) -> list[str]:
    """The factors whose effects are absorbed, or enter as dummies."""
    dummies = filter(None, map(_DUMMY.fullmatch, sample.control_terms))
    return list(dict.fromkeys([*sample.absorbed, *(m["marked"] or m["bare"] for m in dummies)]))


def _controls(sample: SampleInfo) -> str:
    """The other controls: their names, or how many they are."""
    names = [term for term in sample.control_terms if not _DUMMY.fullmatch(term)]
    listed = ", ".join(names)
    if len(listed) <= _MOST_CHARACTERS:
        return listed
    return f"{len(names)} column{'s' * (len(names) > 1)}"


def _clusters(sample: SampleInfo) -> str:
    first = _counted(sample.cluster, sample.n_clusters)
    second = _counted(sample.second_cluster, sample.n_second_clusters)
    return ", ".join(filter(None, (first, second)))


def _counted(name: str | None, count: int | None) -> str:
    return f"{name or 'yes'} ({count:,})" if count else ""
