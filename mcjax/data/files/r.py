"""R's .rds and .RData files.

rdata parses them. Its own conversion would merge columns of one name, lose the labels of text and
fail on attributes that no column needs, so the columns are built here.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import DEFAULT_ALTREP_MAP, RObjectType

from mcjax.data.files.layout import choose_table, match_columns, named_table
from mcjax.data.files.options import Options
from mcjax.data.files.times import DAY, Clock
from mcjax.data.files.typed import labelled_frame
from mcjax.data.files.unpacking import check_expansion
from mcjax.data.labels import fold
from mcjax.errors import DataError


def read_r(path: Path, options: Options) -> pd.DataFrame:
    options.allow("an R data file", "sheet", "encoding")
    parsed = _parse(path, options)
    encoding = options.encoding or parsed.extra.encoding or "utf-8"
    try:
        return _chosen_frame(parsed.object, path.stem, encoding, options)
    except UnicodeError:
        raise DataError(
            f"The text in {options.file} is not valid {encoding}. Give encoding=, such as cp1252."
        ) from None


def _parse(path: Path, options: Options) -> Any:
    def checked(expand: Callable[[Any], Any], state: Any) -> Any:
        """R stores a sequence such as 1:1e9 as three numbers."""
        check_expansion(4 * int(state.value[0]), path.stat().st_size, options)
        return expand(state)

    compact: dict[bytes, Any] = {
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(checked, _integer_sequence),
        b"compact_realseq": partial(checked, DEFAULT_ALTREP_MAP[b"compact_realseq"]),
        b"deferred_string": _numbers_as_text,
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the extension, which need not fit the content
            return rdata.parser.parse_data(
                path.read_bytes(), altrep_constructor_dict=compact, extension=".rds"
            )
    except NotImplementedError as error:
        if "RObjectType" not in str(error):
            raise
        raise DataError(
            f"{options.file} holds a kind of R object that cannot be read ({error}). In R, save "
            "only the columns you need, as a data frame, with saveRDS."
        ) from None


def _integer_sequence(state: Any) -> tuple[Any, np.ndarray]:
    """rdata cuts the last two values off a falling sequence such as 10:1."""
    length, start, step = map(int, state.value)
    info = DEFAULT_ALTREP_MAP[b"compact_intseq"](state)[0]
    return info, (start + step * np.arange(length)).astype(np.int32)


def _numbers_as_text(state: Any) -> tuple[Any, list[Any]]:
    """R saves as.character(x) as the numbers x, and rdata spells their NA as the word nan."""
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    gaps = np.isnan(np.ma.filled(state.value[0].value.astype(np.float64), np.nan))
    return info, [replace(x, value=None) if gap else x for x, gap in zip(texts, gaps, strict=True)]


def _chosen_frame(root: Any, stem: str, encoding: str, options: Options) -> pd.DataFrame:
    frames = dict(_pairs(root, encoding)) or {stem: root}
    headers = {
        name: [text or "" for text in _texts(node, "names", encoding)]
        for name, node in frames.items()
        if "data.frame" in _texts(node, "class", encoding)
    }
    if not headers:
        raise DataError(f"{options.file} holds no data frame. In R, save as.data.frame(x).")
    if options.sheet is not None:
        name = named_table(list(headers), "data frame", options)
    else:
        wanted = {fold(name) for name in options.columns or ()}
        fits = {name: (len(wanted & set(map(fold, x))), True) for name, x in headers.items()}
        name = choose_table(fits, "data frame", options)
    positions, nodes = match_columns(headers[name], options), frames[name].value
    columns = {key: _column(key, nodes[at], encoding, options) for key, at in positions.items()}
    return labelled_frame(columns, options)


def _pairs(node: Any, encoding: str) -> Iterator[tuple[str, Any]]:
    """The names and unconverted values in one of R's linked lists."""
    while node is not None and node.info.type == RObjectType.LIST:
        symbol = node.tag.referenced_object or node.tag
        yield str(_text(symbol.value, encoding)), node.value[0]
        node = node.value[1]


def _text(node: Any, encoding: str) -> str | None:
    if node.value is None:
        return None
    if node.info.gp & rdata.parser.CharFlags.UTF8:
        return str(node.value, "utf-8")
    return str(node.value, "latin-1" if node.info.gp & rdata.parser.CharFlags.LATIN1 else encoding)


def _texts(node: Any, attribute: str, encoding: str) -> list[str | None]:
    found = dict(_pairs(node.attributes, encoding)).get(attribute)
    return [] if found is None else [_text(x, encoding) for x in found.value]


def _values(node: Any, encoding: str) -> pd.Series:
    """A vector without its attributes."""
    if node.info.type == RObjectType.STR:
        return pd.Series([_text(x, encoding) for x in node.value])
    if not isinstance(values := node.value, np.ndarray):
        parts = node.value if node.info.type == RObjectType.VEC else ()
        return pd.Series([_values(x, encoding).tolist() for x in parts], dtype=object)
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    return pd.Series(np.asarray(values).astype(values.dtype.newbyteorder("=")))


def _column(
    name: str, node: Any, encoding: str, options: Options
) -> tuple[pd.Series, dict[Any, Any] | None]:
    attributes, classes = dict(_pairs(node.attributes, encoding)), _texts(node, "class", encoding)
    series = _values(node, encoding)
    if "dim" in attributes and (rows := attributes["dim"].value[0]) != len(series):
        return pd.Series(series.to_numpy().reshape(rows, -1, order="F").tolist()), None
    if "data.frame" in classes or "POSIXlt" in classes:  # stored field by field
        return pd.Series(list(map(list, zip(*series, strict=False)))), None
    if "factor" in classes:
        # After addNA(), NA is a level like the others.
        levels = ["<NA>" if x is None else x for x in _texts(node, "levels", encoding)]
        recode, distinct = pd.factorize(pd.Series(levels))
        codes = np.append(-1, recode)[series.fillna(0).to_numpy(np.int64)]
        return pd.Series(pd.Categorical.from_codes(codes, distinct, "ordered" in classes)), None
    if "integer64" in classes:  # bit64 keeps integers in doubles' bits, with the smallest for NA
        integers = series.to_numpy().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)), None
    if series.dtype.kind == "f":  # R's NA is a signalling NaN, which makes numpy warn
        series = pd.Series(np.where(series.isna(), np.nan, series))
    if "Date" in classes or "POSIXct" in classes:
        return Clock(DAY if "Date" in classes else 1).series(name, series, options), None
    if "na_values" in attributes:
        series = series.mask(series.isin(_values(attributes["na_values"], encoding)))
    if "na_range" in attributes:
        series = series.mask(series.between(*_values(attributes["na_range"], encoding)))
    labels = attributes.get("labels")
    if labels is None or labels.info.type == RObjectType.VEC:
        return series, None
    pairs = zip(_values(labels, encoding), _texts(labels, "names", encoding), strict=False)
    return series, {code: text for code, text in pairs if pd.notna(code)}
