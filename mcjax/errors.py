"""What mcjax raises for bad input and warns for doubtful input."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """Input that mcjax cannot use. The message names the cause and the remedy."""


class McjaxWarning(UserWarning):
    """Input that mcjax can use, but that makes a result doubtful."""


def printable(text: str) -> str:
    """Control characters spelled out, so that a column name cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def warn(message: str) -> None:
    """Warn at the line of the caller's own code, however deep in mcjax we are."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, McjaxWarning, stacklevel=depth)
