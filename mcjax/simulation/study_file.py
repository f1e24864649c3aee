"""Studies as TOML files."""

import inspect
import os
import sys
import tomllib
from pathlib import Path

from mcjax.errors import DataError
from mcjax.simulation.study import Study, unknown

FORMAT_VERSION = 1
_KEYS = ("format_version", *inspect.signature(Study).parameters)


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file. A "module:function" in it is imported, first from the file's folder."""
    try:
        content = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read the study file {path}: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    folder = str(Path(path).resolve().parent)
    sys.path.insert(0, folder)
    try:
        return _study(content)
    except DataError as error:
        raise DataError(f"{path}: {error}") from error
    finally:
        sys.path.remove(folder)


def _study(content: dict) -> Study:
    version = content.pop("format_version", 1)
    if type(version) is not int or version != FORMAT_VERSION:
        raise DataError(
            f"format_version={version!r}, but this mcjax reads version {FORMAT_VERSION}. "
            "Correct it, or upgrade mcjax."
        )
    for key in content:
        if key not in _KEYS:
            raise unknown("A study file has no key", key, _KEYS)
    for key in ("design", "estimators"):
        if key not in content:
            raise DataError(f"The key {key} is missing.")
    return Study(**content)
