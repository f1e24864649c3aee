"""The tables that `replicate` knows by name."""

from mcjax.simulation.published import dgj, hs, ours, yanagi
from mcjax.simulation.published.table import Table

# Names for several tables that rest on one study.
GROUPS = {
    "dgj": [f"dgj-{number}" for number in (1, 2, 3, 5, 6, 7, 8)]
    + [f"dgj-f{k}" for k in range(1, 7)],
    "dgj-figures": [f"dgj-f{number}" for number in range(1, 7)],
    "yanagi": [f"yanagi-{number}" for number in (1, 2, 3)],
}


def tables(statistic: str = "paper") -> dict[str, Table]:
    """`statistic` is that of the GMS test in the tables of DGJ17."""
    return dgj.tables(statistic) | hs.tables() | yanagi.tables() | ours.tables()
