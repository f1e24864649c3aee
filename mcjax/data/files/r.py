"""R's .rds and .RData files."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RObjectType

from mcjax.data.files.layout import choose_table, match_columns, named_table
from mcjax.data.files.options import Options
from mcjax.data.files.typed import labelled_frame
from mcjax.data.labels import fold
from mcjax.errors import DataError


class _RFrame(NamedTuple):
    columns: dict[str, Any]


class _RLabelled(NamedTuple):
    values: Any
    attributes: Mapping[str, Any]


def read_r(path: Path, options: Options) -> pd.DataFrame:
    options.allow("an R data file", "sheet", "encoding")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _RFrame({str(key): x for key, x in columns.items()}),
        "haven_labelled": _RLabelled,
        "integer64": _integer64,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the classes it does not know, such as tibbles
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=".rds")
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        convert = partial(
            rdata.conversion.convert, constructor_dict=constructors, default_encoding=encoding
        )
        objects = dict(_pairs(parsed.object, convert)) or {path.stem: parsed.object}
        # A workspace also holds functions and fitted models, some of which rdata cannot convert.
        frames = {name: convert(x).columns for name, x in objects.items() if _is_frame(x, convert)}
    if not frames:
        raise DataError(f"{options.file} holds no data frame. In R, save as.data.frame(x).")
    if options.sheet is not None:
        name = named_table(list(frames), "data frame", options)
    else:
        wanted = {fold(name) for name in options.columns or ()}
        fits = {name: (len(wanted & set(map(fold, x))), True) for name, x in frames.items()}
        name = choose_table(fits, "data frame", options)
    names, vectors = list(frames[name]), list(frames[name].values())
    positions = match_columns(names, options)
    return labelled_frame({name: _r_column(vectors[at]) for name, at in positions.items()})


def _pairs(node: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """The names and unconverted values in one of R's linked lists."""
    while node is not None and node.info.type == RObjectType.LIST:
        yield str(convert(node.tag)), node.value[0]
        node = node.value[1]


def _is_frame(node: Any, convert: Callable[[Any], Any]) -> bool:
    classes = dict(_pairs(node.attributes, convert)).get("class")
    return classes is not None and "data.frame" in list(convert(classes))


def _integer64(values: np.ndarray, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps integers in the bits of doubles, with the smallest for NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _r_column(vector: Any) -> tuple[pd.Series, dict[Any, str] | None]:
    if isinstance(vector, _RLabelled):
        series, attributes = _r_column(vector.values)[0], vector.attributes
        absent = series.isin(np.asarray(attributes.get("na_values", [])))
        if "na_range" in attributes:
            absent |= series.between(*attributes["na_range"])
        labels: Any = attributes.get("labels")
        if not hasattr(labels, "coords"):
            return series.mask(absent), None
        texts = labels.coords[labels.dims[0]].values.tolist()
        return series.mask(absent), dict(zip(labels.values.tolist(), texts, strict=True))
    if isinstance(vector, pd.api.extensions.ExtensionArray):
        return pd.Series(vector), None
    if isinstance(vector, _RFrame):
        vector = list(zip(*vector.columns.values(), strict=False))
    if isinstance(vector, Mapping | list):
        return pd.Series(list(vector.values() if isinstance(vector, Mapping) else vector)), None
    if np.ma.is_masked(vector):
        vector = vector.astype(np.float64).filled(np.nan)
    vector = np.asarray(vector)
    if vector.size != len(vector):  # a matrix; scale() makes one with a single column
        return pd.Series(vector.tolist()), None
    return pd.Series(vector.reshape(-1).astype(vector.dtype.newbyteorder("="))), None
