"""What a result says of the data behind it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SampleInfo:
    """The data behind a result."""

    nobs: int
    formula: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    treated: str | None = None
    instrument: str | None = None
    auxiliary: str | None = None
    controls: int = 0
    weights: str | None = None
    cluster: str | None = None
    n_clusters: int | None = None
    dropped: int = 0
    zero_weight: int = 0
    absorbed: tuple[str, ...] = ()  # the factors whose effects are absorbed
    absorbed_levels: tuple[int, ...] = ()  # how many levels each has
    singletons: int = 0  # rows dropped for being alone in a level
    second_cluster: str | None = None
    n_second_clusters: int | None = None
    strata: str | None = None
    n_strata: int | None = None
    control_terms: tuple[str, ...] = ()
    first_stage_f: float | None = None

    def __str__(self) -> str:
        parts = [self.formula or "", f"{self.nobs:,} rows"]
        if self.treated not in (None, "1", "1.0", "True"):
            parts.append(f"treated: {self.treated}")
        if self.dropped:
            parts.append(f"{self.dropped:,} dropped for missing values")
        if self.zero_weight:
            parts.append(f"{self.zero_weight:,} of weight zero left out")
        if self.singletons:
            parts.append(f"{self.singletons:,} dropped as singletons")
        for name, levels in zip(self.absorbed, self.absorbed_levels, strict=True):
            parts.append(f"{levels:,} effects of {name}")
        if self.weights:
            parts.append(f"weighted by {self.weights}")
        if self.n_clusters:
            parts.append(f"{self.n_clusters:,} clusters of {self.cluster}")
        if self.n_second_clusters:
            parts[-1] += f" and {self.n_second_clusters:,} of {self.second_cluster}"
        if self.n_strata:
            parts.append(f"{self.n_strata:,} strata of {self.strata}")
        return "; ".join(part for part in parts if part)
