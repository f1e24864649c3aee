"""Studies as TOML files."""

import inspect
import os
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mcjax.data import datasets
from mcjax.data.files import read
from mcjax.data.load import required_columns
from mcjax.errors import DataError
from mcjax.simulation.resampling import Population, resample
from mcjax.simulation.study import Study, unknown

FORMAT_VERSION = 2  # which added `design` as a table, so version 1 is read as it is
_KEYS = ("format_version", *inspect.signature(Study).parameters)
_DESIGN_KEYS = (*inspect.signature(resample).parameters, "dataset", "read")
_READ_KEYS = tuple(inspect.signature(read).parameters)[2:]


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file. It can run code, so trust it as you would a script.

    Parameters
    ----------
    path : path
        A TOML file whose keys are the arguments of `Study`. A "module:function" in it is imported,
        first from the file's folder. A table `[design]` holds the arguments of `resample`: there
        `data` is a path from the file's folder, `read` a table of the options of `mcjax.read`, and
        `dataset` names one of `mcjax.datasets` in place of `data`.

    Returns
    -------
    Study

    Raises
    ------
    DataError
        If the file or its data cannot be read, or a key is wrong. The message names the key.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from mcjax.simulation import load_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.toml")
    ...     _ = path.write_text('design = "dgj"\\nestimators = ["iv"]\\ngrid.n = [100, 1000]')
    ...     load_study(path)
    <Study of dgj: 2 settings × 1,000 replications of iv>
    """
    try:
        content = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read the study file {path}: {error.strerror}.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path} is not valid TOML in UTF-8: {error}.") from error
    folder = str(Path(path).resolve().parent)
    sys.path.insert(0, folder)
    try:
        return _study(content, Path(folder))
    except DataError as error:
        raise DataError(f"{path}: {error}") from error
    finally:
        sys.path.remove(folder)


def _study(content: dict[str, Any], folder: Path) -> Study:
    version = content.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise DataError(
            f"format_version={version!r}, but this mcjax reads versions 1 to {FORMAT_VERSION}. "
            "Correct it, or upgrade mcjax."
        )
    _check_keys("A study file", content, _KEYS, ("design", "estimators"))
    if content["design"] == "resample":
        raise DataError("To resample your data, make [design] a table with formula and data.")
    if isinstance(content["design"], dict):
        content["design"] = _population(content["design"], folder)
    return Study(**content)


def _population(table: dict[str, Any], folder: Path) -> Population:
    _check_keys("The table design", table, _DESIGN_KEYS, ("formula",))
    formula, name, file = (table.pop(key, None) for key in ("formula", "dataset", "data"))
    options = table.pop("read", {})
    _check_keys("The table design.read", options, _READ_KEYS)
    if name is not None and file is None and not options:
        return resample(formula, datasets.load(name), **table)
    if name is not None or not isinstance(file, str):
        raise DataError(
            "The table design needs either data, the path of a file, or dataset, such as 'card'."
        )
    columns = required_columns(formula, **table)
    return resample(formula, read(folder / os.path.expanduser(file), columns, **options), **table)


def _check_keys(where: str, table: Any, known: Sequence[str], needed: Sequence[str] = ()) -> None:
    if not isinstance(table, dict):
        raise DataError(f"{where} must hold keys and values, not {table!r}.")
    for key in table:
        if key not in known:
            raise unknown(f"{where} has no key", key, known)
    for key in needed:
        if key not in table:
            raise DataError(f"The key {key} is missing.")
