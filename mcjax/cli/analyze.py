"""The commands `demo` and `analyze`."""

import argparse
import json
import os
from typing import Any

from mcjax.cli.quoting import command_line
from mcjax.errors import DataError

_READING = ("sheet", "encoding", "delimiter", "decimal", "header_row", "missing")
_COLUMNS = ("auxiliary", "weights", "cluster", "strata", "by")
_VALIDATION = ("truth", "sampling", "second_report")
_SETTINGS = (
    *_VALIDATION,
    "assume",
    "treated",
    "restriction",
    "alpha0",
    "alpha1",
    "level",
    "grid",
    "draws",
    "seed",
)
_DEMOS = {
    "card": ("lwage ~ [college ~ nearc4]", "nearc2"),
    "401k": ("nettfa ~ [p401k ~ e401k]", None),
}


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    about = "Analyse an example data set."
    demo = subparsers.add_parser("demo", help="analyse an example data set", description=about)
    demo.add_argument(
        "name",
        nargs="?",
        default="card",
        choices=_DEMOS,
        help="card: college and wages (the default); 401k: pension plans and assets",
    )
    _add_output(demo)
    demo.set_defaults(run=_demo)

    command = subparsers.add_parser(
        "analyze",
        help="run every method that applies to your file",
        description="Run every method that applies to your file, and say what each assumes.",
        epilog="Formulas run code: a transform in FORMULA or in a COL is evaluated as Python, so "
        "use only those that you trust.",
    )
    command.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Stata, SPSS, SAS, R, Excel or Parquet"
    )
    command.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + C(g) + [t ~ z]"')
    model = command.add_argument_group("model")
    model.add_argument(
        "--assume",
        choices=("weak", "nondifferential", "constant_rates"),
        help="of misreporting, for the finding (default: nondifferential)",
    )
    model.add_argument(
        "--auxiliary", metavar="COL", help="a second discrete variable, for the LATE"
    )
    model.add_argument("--weights", metavar="COL", help="sampling weights")
    model.add_argument(
        "--cluster", metavar="COL", action="append", help="clusters; give it twice for two-way ones"
    )
    model.add_argument("--strata", metavar="COL", help="survey strata")
    model.add_argument("--by", metavar="COL", help="fit each group, then pool")
    model.add_argument(
        "--treated", metavar="LABEL", help="the treatment's label that means treated"
    )
    model.add_argument(
        "--restriction", choices=("alpha0=0", "alpha1=0", "symmetric"), help="known of the rates"
    )
    for name, rate in (("alpha0", "false positive"), ("alpha1", "false negative")):
        model.add_argument(
            f"--{name}",
            nargs=2,
            type=float,
            metavar=("LOW", "HIGH"),
            help=f"range of the {rate} rate",
        )
    model.add_argument("--level", type=float, metavar="P", help="confidence level (default: 0.95)")
    model.add_argument("--grid", type=int, metavar="N", help="steps in each rate (default: 200)")
    model.add_argument("--draws", type=int, metavar="N", help="for p-values (default: 5000)")
    model.add_argument("--seed", type=int, metavar="N", help="for those draws (default: 0)")
    _add_validation(command)
    reading = command.add_argument_group("reading (needed only where a message asks for it)")
    reading.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or an R data frame")
    reading.add_argument("--encoding", metavar="NAME", help="such as cp1252")
    reading.add_argument("--delimiter", metavar="CHAR", help="such as ';'")
    reading.add_argument("--decimal", metavar="CHAR", help="'.' or ','")
    reading.add_argument("--header-row", type=int, metavar="N", help="counted from 1")
    reading.add_argument(
        "--missing", action="append", metavar="[COL=]VALUE", help="also missing; may be repeated"
    )
    _add_output(command)
    command.set_defaults(run=_analyze)


def _add_validation(command: argparse.ArgumentParser) -> None:
    about = 'Give one source to correct the effect. FORMULA may then be "y ~ x + [t]".'
    group = command.add_argument_group("knowledge of the misreporting", about)
    group.add_argument("--truth", metavar="COL", help="the true treatment, in the rows checked")
    group.add_argument(
        "--sampling", metavar="COL", help="with --truth, each row's chance of a check"
    )
    group.add_argument(
        "--counts",
        nargs=4,
        type=float,
        metavar=("N00", "N01", "N10", "N11"),
        help="from another study: N01 were truly untreated but reported treatment",
    )
    group.add_argument("--second-report", metavar="COL", help="another report of the treatment")


def _add_output(command: argparse.ArgumentParser) -> None:
    output = command.add_argument_group("output")
    output.add_argument("--all", action="store_true", help="print every method and its assumptions")
    output.add_argument("--json", action="store_true", help="print JSON instead of text")
    output.add_argument("--report", metavar="OUT.html", help="write a self-contained report")
    output.add_argument("--table", metavar="OUT", help="write the table: .tex, .md or .csv")


def _given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _demo(arguments: argparse.Namespace) -> None:
    from mcjax.data import datasets

    _check_outputs(arguments)
    formula, auxiliary = _DEMOS[arguments.name]
    _run(arguments, formula, datasets.load(arguments.name), auxiliary=auxiliary)


def _analyze(arguments: argparse.Namespace) -> None:
    from mcjax.data.request import read_required

    _check_outputs(arguments, arguments.file)
    columns, settings = _given(arguments, _COLUMNS), _given(arguments, _SETTINGS)
    if arguments.counts is not None:
        settings["counts"] = [arguments.counts[:2], arguments.counts[2:]]
    needed = {**columns, "optional": _given(arguments, _VALIDATION).values()}
    data = read_required(arguments.file, arguments.formula, needed, **_given(arguments, _READING))
    _run(arguments, arguments.formula, data, **columns, **settings)


def _check_outputs(arguments: argparse.Namespace, source: str | None = None) -> None:
    """Before the work, so that none is lost."""
    from mcjax.results.table import format_of

    if arguments.table is not None:
        format_of(arguments.table)
    taken = [source] if source else []
    for flag, path in _given(arguments, ("report", "table")).items():
        if not path or os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
            raise DataError(f"--{flag} {path!r} must name a file in a folder that exists.")
        if os.path.realpath(path) in (os.path.realpath(os.path.expanduser(p)) for p in taken):
            raise DataError(f"--{flag} {path!r} would overwrite another file of this command.")
        taken.append(path)


def _run(arguments: argparse.Namespace, formula: str, data: Any, **options: Any) -> None:
    from mcjax.methods.analyze.api import analyze

    analysis = analyze(formula, data, **options)
    if arguments.json:
        print(json.dumps(analysis.to_dict(), allow_nan=False, indent=2))
    else:
        print(analysis.summary(all=arguments.all))
    if arguments.table is not None:
        from mcjax.results.table import table

        table(analysis, path=arguments.table)
    if arguments.report is not None:
        from mcjax.results.report import report

        report(analysis, arguments.report, command=command_line(["mcjax", *arguments.words]))
