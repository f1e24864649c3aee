"""What mcjax raises for bad input and warns for doubtful input, in the user's own terms.

Messages are written for Python, as in "pass treated='yes'". While the command runs, `worded`
turns each keyword that the command has a flag for into that flag.
"""

import ast
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)"""
_BRACKETED = rf"[\[({{](?:{_QUOTED}|\[(?:{_QUOTED}|[^\]'\"])*\]|[^\])}}'\"])*[\])}}]"
_ADVICE = re.compile(
    rf"{_QUOTED}|(?<![\w.(-])(?P<keyword>[a-z]\w*)=(?!=)"
    rf"(?P<value>{_QUOTED}|{_BRACKETED}|[\w.,+-]*\w)?(?: (?:in|to) mcjax\.read)?"
)
# The running command's flags, and whether each is repeated to give several values.
_flags: dict[str, bool] = {}


class DataError(ValueError):
    """Input that mcjax cannot use. The message names the cause and the remedy."""

    _available: list | None = None  # the columns that there are, where one was not found

    def __init__(self, *args: object) -> None:
        super().__init__(*(worded(arg) if isinstance(arg, str) else arg for arg in args))


class McjaxWarning(UserWarning):
    """Input that mcjax can use, but that makes a result doubtful."""


def warn(message: str) -> None:
    """Warn at the line of the caller's own code, however deep in mcjax we are."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(worded(message), McjaxWarning, stacklevel=depth)


def refuse_traced(value: object) -> None:
    """For a function that takes a formula."""
    if _is_traced(value):
        raise DataError(
            "The data are being traced by jax.jit, vmap or grad, and a function that takes a "
            "formula needs their values. Under these, use the array functions in mcjax.pure, such "
            "as mcjax.pure.effect(y, t, z)."
        )


def refuse_traced_option(name: str, value: object) -> None:
    if _is_traced(value):
        raise DataError(
            f"{name} is being traced by jax.jit, vmap or grad, and must be a plain number. Only "
            "the arrays that the functions in mcjax.pure take may be traced."
        )


def _is_traced(value: object) -> bool:
    """The type's name tells, so JAX need not be imported."""
    kinds = type(value).__mro__
    return any(kind.__name__ == "Tracer" and kind.__module__.startswith("jax") for kind in kinds)


@contextmanager
def command_wording(flags: Mapping[str, bool]) -> Iterator[None]:
    """Word messages for a command. Each of its flags maps to whether it may be repeated."""
    _flags.update(flags)
    try:
        yield
    finally:
        _flags.clear()


def in_command() -> bool:
    return bool(_flags)


def worded(message: str) -> str:
    """The message as it fits where the user is. Text in quotes is the user's, and is kept."""
    return _ADVICE.sub(_as_flag, message) if _flags else message


def _as_flag(match: re.Match[str]) -> str:
    flag, text = f"--{match['keyword']}".replace("_", "-"), match["value"]
    if flag not in _flags:
        return match[0]
    if text in (None, "None", "True"):
        return flag
    try:
        words = _words(ast.literal_eval(text)) if text[0] in "'\"[({" else [text]
    except (SyntaxError, ValueError):
        words = [text]
    words = [word if re.fullmatch(r"[\w.,+-]+", word) else f'"{word}"' for word in words]
    return f"{flag} " + (f" {flag} " if _flags[flag] else " ").join(words)


def _words(value: object) -> list[str]:
    if isinstance(value, dict):
        return [f"{key}={word}" for key, values in value.items() for word in _words(values)]
    if isinstance(value, list | tuple):
        return [word for item in value for word in _words(item)]
    return [printable(str(value))]


def printable(text: str) -> str:
    """Control characters spelled out, so that a column name cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
