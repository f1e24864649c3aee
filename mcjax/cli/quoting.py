"""A command's words as one line, quoted for the shell of this system."""

import re
import shlex
import sys
from collections.abc import Sequence


def command_line(words: Sequence[str]) -> str:
    if sys.platform == "win32":
        return " ".join(map(_for_windows, words))
    return shlex.join(words)


def _for_windows(word: str) -> str:
    """For cmd.exe. PowerShell reads it alike, unless it holds a quote, a backtick, $ or %."""
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    # Backslashes count only before a quote. A doubled quote keeps cmd.exe inside the quotes, and
    # nothing stops it from expanding %name% there.
    quoted = (
        '"' + re.sub(r'(\\+)(?="|\Z)', r"\1\1", part).replace('"', '""') + '"'
        for part in (word.split("%") if word.count("%") > 1 else [word])
    )
    return "^%".join(quoted)
