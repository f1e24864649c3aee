"""The commands `replicate` and `simulate`."""

import argparse
from typing import Any

from mcjax.errors import DataError

_EXECUTION = ("workers", "scheduler", "chunk_size", "batch_size", "memory_mb")
_RUNS_CODE = (
    "A study file runs code: the modules that it names are imported, and its formula is evaluated. "
    "Trust it as you would a script."
)


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "reproduce a published table by simulation"
    replicate = subparsers.add_parser("replicate", help=about, description=about.capitalize() + ".")
    replicate.add_argument(
        "name", nargs="?", metavar="NAME", help="such as dgj-6, hs-1 or yanagi-1"
    )
    replicate.add_argument("--list", action="store_true", help="list the names and exit")
    replicate.add_argument(
        "--reps", type=int, metavar="N", help="replications a setting (default: as published)"
    )
    replicate.add_argument("--seed", type=int, metavar="N", help="draw other samples")
    replicate.add_argument(
        "--statistic",
        choices=("paper", "invariant"),
        help="for the dgj tables: the printed GMS statistic (the default here), or mcjax's own",
    )
    _add_execution(replicate, out_required=False)
    replicate.set_defaults(run=_replicate)

    about = "run the Monte Carlo study of a TOML file"
    simulate = subparsers.add_parser(
        "simulate", help=about, description=f"R{about[1:]}. {_RUNS_CODE}"
    )
    simulate.add_argument("study", metavar="STUDY.toml", help="the study file")
    _add_execution(simulate, out_required=True)
    simulate.set_defaults(run=_simulate)


def _add_execution(parser: argparse.ArgumentParser, out_required: bool) -> None:
    parser.add_argument(
        "--out",
        metavar="DIR",
        required=out_required,
        help="folder for results.csv and the finished chunks; a rerun resumes from it",
    )
    how = parser.add_argument_group("how to run it (results do not depend on these)")
    how.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers")
    how.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="join a running Dask cluster, with this mcjax on its scheduler and its workers",
    )
    how.add_argument("--chunk-size", type=int, metavar="N", help="replications saved together")
    how.add_argument(
        "--batch-size", type=int, metavar="N", help="replications in flight on a device at once"
    )
    how.add_argument(
        "--memory-mb", type=int, metavar="MB", help="memory budget of a device (default: 2000)"
    )
    how.add_argument("--quiet", action="store_true", help="show no progress")


def _execution(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: x for name in _EXECUTION if (x := getattr(arguments, name)) is not None}
    return given | {"progress": not arguments.quiet}


def _replicate(arguments: argparse.Namespace) -> None:
    if not arguments.list and (arguments.name is None or arguments.out is None):
        raise DataError(
            "Give a NAME and a folder, as in `mcjax replicate dgj-6 --out tables`. "
            "`mcjax replicate --list` shows the names."
        )
    from mcjax.simulation.replication import names, replicate

    if arguments.list:
        print("\n".join(f"{name:<20}{title}" for name, title in names().items()))
        return
    options = {name: getattr(arguments, name) for name in ("reps", "seed", "statistic")}
    print(replicate(arguments.name, arguments.out, **options, **_execution(arguments)))


def _simulate(arguments: argparse.Namespace) -> None:
    from mcjax.simulation import load_study, run

    print(run(load_study(arguments.study), arguments.out, **_execution(arguments)))
