"""The `mcjax` command: arguments and exit codes."""

import argparse
import sys
from collections.abc import Sequence

from mcjax.errors import DataError


def main(argv: Sequence[str] | None = None) -> int:
    from mcjax.cli import studies

    parser = argparse.ArgumentParser(prog="mcjax")
    studies.add_commands(parser.add_subparsers(required=True))
    arguments = parser.parse_args(argv)
    try:
        arguments.run(arguments)
    except DataError as error:
        print(f"mcjax: {error}", file=sys.stderr)
        return 2
    return 0
