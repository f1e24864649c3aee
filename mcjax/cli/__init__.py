"""The `mcjax` command: arguments and exit codes."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from mcjax import __version__
from mcjax.cli import analyze, studies
from mcjax.errors import DataError, McjaxWarning, command_wording, printable
from mcjax.results.legible import SPELL_OUT


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise DataError(f"{message} (see `{self.prog} --help`)")


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="mcjax",
        description="The effect of a binary treatment that is endogenous and misreported.",
        epilog="Formulas and study files run code, so use only those that you trust.",
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"mcjax {__version__}")
    commands: Any = root.add_subparsers(required=True, metavar="COMMAND")
    analyze.add_commands(commands)
    studies.add_commands(commands)
    for command in commands.choices.values():
        command.allow_abbrev = False  # a prefix that works today could be ambiguous tomorrow
        flags = {
            flag: isinstance(action, argparse._AppendAction)
            for action in command._actions
            for flag in action.option_strings
        }
        command.set_defaults(flags=flags)
    return root


def _tell(kind: str, message: object) -> None:
    text = "\n".join(map(printable, str(message).split("\n")))
    print(f"mcjax: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """0 on success, 2 for bad input, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)  # for terminals without Greek letters
    try:
        arguments = parser().parse_args(words, argparse.Namespace(words=words))
        with warnings.catch_warnings(), command_wording(arguments.flags):
            warnings.simplefilter("default", McjaxWarning)
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except DataError as error:
        _tell("error", error)
        return 2
    except KeyboardInterrupt:
        _tell("stopped", "interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
