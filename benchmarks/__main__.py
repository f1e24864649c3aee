"""Measure speed and memory, as ratios within one run: python -m benchmarks [GROUP ...]"""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks.effect import effect
from benchmarks.fixed_effects import fixed_effects
from benchmarks.intervals import designs, interval, study
from benchmarks.scale import scale
from benchmarks.static_inversion import static
from benchmarks.survey import late, survey
from benchmarks.waiting import command, waiting

GROUPS = {
    group.__name__: group
    for group in (
        waiting,
        command,
        effect,
        interval,
        designs,
        study,
        static,
        scale,
        survey,
        fixed_effects,
        late,
    )
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}; default: all"
    )
    parser.add_argument(
        "--interval-command",
        metavar="COMMAND",
        help="another program's interval; {} stands for a CSV file with columns y, t and z",
    )
    parser.add_argument(
        "--late-command", metavar="COMMAND", help="the same for the LATE, with a column v too"
    )
    parser.add_argument(
        "--rounds", type=int, default=5, help="of each whole process, for the median; default: 5"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "pandas"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    for name in arguments.groups or GROUPS:
        for work, value, detail in GROUPS[name](arguments):
            print(f"{work:<46}{value:>26}  {detail}".rstrip(), flush=True)


if __name__ == "__main__":
    main()
