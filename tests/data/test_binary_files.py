"""Workbooks and the formats of statistical packages, written by other libraries."""

import datetime
import gzip
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import rdata
from support import FORMULA, draw

from mcjax import DataError, McjaxWarning, read
from mcjax.data.load import load

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
DATA = draw(0, n=60).round(4).assign(g=np.arange(60) % 3)
DATA.loc[4, "y"] = np.nan
HEADER = list(DATA)
ROWS = DATA.astype(object).where(DATA.notna(), None).to_numpy().tolist()


def assert_clean(data, formula=FORMULA, **options):
    sample = load(formula, data, **options)
    np.testing.assert_allclose(np.c_[sample.y, sample.t, sample.z], DATA.dropna()[["y", "t", "z"]])
    assert sample.dropped == 1
    return sample


WRITERS = {
    "a.dta": lambda path: DATA.to_stata(path, version=118),
    "old.DTA": lambda path: DATA.to_stata(path, version=114),
    "a.sav": lambda path: pyreadstat.write_sav(DATA, path),
    "a.zsav": lambda path: pyreadstat.write_sav(DATA, path, compress=True),
    "a.por": lambda path: pyreadstat.write_por(DATA, path),
    "a.xpt": lambda path: pyreadstat.write_xport(DATA, path),
    "a.parquet": DATA.to_parquet,
    "a.xlsx": DATA.to_excel,
    "a.rds": lambda path: rdata.write_rds(path, DATA),
    "a.RData": lambda path: rdata.write_rda(path, {"k": 3, "other": DATA[["g"]], "d": DATA}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    assert_clean(path)
    assert list(read(path, ["Z", "y"])) == ["Z", "y"]
    assert read(path, ["y", "g"], missing=[2]).g.isna().sum() == 20
    with pytest.raises(DataError, match=r"no column 'yy'. Did you mean '[yY]'"):
        read(path, ["yy", "t"])
    with pytest.raises(DataError, match=r"delimiter= does not apply"):
        read(path, delimiter=";")
    content = path.read_bytes()
    if name != "a.por":  # which has no signature
        packed = content if content.startswith(b"\x1f\x8b") else gzip.compress(content)
        (misnamed := tmp_path / "data.csv.gz").write_bytes(packed)
        assert_clean(misnamed)
    path.write_bytes(content[:150])
    with pytest.raises(DataError, match="cannot be read as"):
        read(path)


def stata(folder, frame=DATA, **labels):
    frame.to_stata(path := folder / "a.dta", value_labels=labels, version=118)
    return path


def test_a_labelled_zero_one_variable_needs_no_option(tmp_path):
    path = stata(tmp_path, t={0: "Stayed out", 1: "Enrolled"}, z={0: "Far", 1: "Close"})
    names = assert_clean(path).names
    assert (names.treated, names.instrument_values) == ("Enrolled", ("Far", "Close"))
    assert_clean(path, treated="enrolled")
    assert_clean(path, treated=1)
    assert_clean(path, "y ~ [I(t == 'Enrolled') ~ z]")


def test_labels_decide_between_one_and_two(tmp_path):
    coded = DATA.assign(t=2 - DATA.t)
    assert_clean(stata(tmp_path, coded, t={1: "Yes", 2: "No"}))
    with pytest.raises(DataError, match=r"'In' and 'Out'. Say which"):
        load(FORMULA, stata(tmp_path, coded, t={1: "In", 2: "Out"}))


def test_zero_labelled_yes_is_ambiguous(tmp_path):
    path = stata(tmp_path, DATA.assign(t=1 - DATA.t), t={0: "yes", 1: "no"})
    with pytest.raises(DataError, match="Say which"):
        load(FORMULA, path)
    assert_clean(path, treated="yes")


def test_labelled_numbers_stay_numbers(tmp_path):
    path = stata(tmp_path, DATA.assign(g=DATA.g**2), g={0: "poor", 1: "fair", 4: "good"})
    np.testing.assert_array_equal(load("g ~ [t ~ z]", path).y, DATA.g**2)
    assert load("y ~ C(g) + [t ~ z]", path).names.controls == ("g[fair]", "g[good]")
    with pytest.warns(McjaxWarning, match=r"enters as a number.*C\(g\)"):
        assert load("y ~ g + [t ~ z]", path).names.controls == ("g",)
    assert read(path, missing=["Good"]).g.max() == 1


def test_extended_and_user_missing_values(tmp_path):
    frame = DATA.assign(y=DATA.y.astype(object).fillna("a"))
    pyreadstat.write_dta(frame, tmp_path / "a.dta", missing_user_values={"y": ["a"]})
    assert pd.read_stata(tmp_path / "a.dta", convert_missing=True).y[4].string == ".a"
    assert_clean(tmp_path / "a.dta")
    frame = DATA.assign(y=DATA.y.fillna(-9), t=np.where(DATA.t, "a", "b"))
    labels = {"t": {"a": "yes", "b": "no"}}
    pyreadstat.write_sav(
        frame, tmp_path / "a.sav", missing_ranges={"y": [-9]}, variable_value_labels=labels
    )
    assert_clean(tmp_path / "a.sav")


def test_r_factors_logicals_and_several_frames(tmp_path):
    z = pd.Categorical.from_codes(DATA.z, ["low", "high"])
    t = DATA.t.astype("boolean").mask(DATA.y.isna())
    frames = {"first": DATA.head(), "second": DATA.assign(y=DATA.y.fillna(0), t=t, z=z)}
    rdata.write_rda(path := tmp_path / "a.rda", frames)
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet="):
        load(FORMULA, path)
    assert assert_clean(read(path, sheet="second")).names.instrument_values == ("low", "high")
    rdata.write_rds(path := tmp_path / "a.rds", np.arange(3))
    with pytest.raises(DataError, match="no data frame"):
        read(path)


def test_stata_integers_with_a_gap_stay_numbers(tmp_path):
    frame = DATA.assign(y=DATA.y.fillna(0), t=DATA.t.astype("Int8").mask(DATA.y.isna()))
    path = stata(tmp_path, frame, t={0: "Out", 1: "In"})
    assert assert_clean(path).names.treated == "In"
    assert_clean(path, "y ~ [I(t == 1) ~ z]")


def test_missing_codes_in_single_precision(tmp_path):
    frame = pd.DataFrame({"single": np.float32([99.9, 1.1]), "wide": [99.9, 1e8 + 0.5]})
    frame.to_parquet(parquet := tmp_path / "a.parquet")
    for path in (stata(tmp_path, frame), parquet):
        gaps = read(path, list(frame), missing=[99.9, 1e8]).isna()
        assert gaps.to_numpy().tolist() == [[True, True], [False, False]]


def test_labelled_text_keeps_its_codes_apart(tmp_path):
    labels = {"g": {"1": "Lake", "2": "Lake", "3": "Pike", "9": "Refused"}}
    frame = pd.DataFrame({"g": list("12349")})
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    for code in (9, "refused"):
        found = read(path, missing=[code]).g.fillna("")
        assert found.tolist() == ["Lake (1)", "Lake (2)", "Pike", "4", ""]


@pytest.mark.parametrize(("encoding", "text"), [("euc-kr", "한"), ("macroman", "éü")])
def test_encodings_that_iconv_spells_otherwise(tmp_path, encoding, text):
    pd.DataFrame({"g": ["QQ"]}).to_stata(path := tmp_path / "a.dta", version=117)
    path.write_bytes(path.read_bytes().replace(b"QQ", text.encode(encoding)))
    assert read(path, encoding=encoding).g[0] == text


def test_a_compressed_portable_file(tmp_path):
    pyreadstat.write_por(DATA, path := tmp_path / "a.por")
    (packed := tmp_path / "a.por.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_clean(packed)


def test_transport_files_with_too_much_or_too_little(tmp_path):
    pyreadstat.write_xport(DATA, path := tmp_path / "a.xpt", file_format_version=5)
    content = path.read_bytes()
    path.write_bytes(content + content[240:])
    with pytest.raises(DataError, match="several data sets"):
        read(path)
    path.write_bytes(content[:-500])
    with pytest.warns(McjaxWarning, match="cut short"):
        read(path)


def test_sas_catalogs(tmp_path, monkeypatch):
    # No library writes these formats.
    about = SimpleNamespace(
        column_names=HEADER,
        variable_value_labels={},
        variable_to_label={"t": "INOUT3."},
        original_variable_types={},
    )
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (DATA, about))
    (path := tmp_path / "a.sas7bdat.gz").write_bytes(gzip.compress(b"data"))
    (tmp_path / "a.sas7bcat").write_bytes(b"junk" * 500)
    with pytest.raises(DataError, match=r"value labels in .*a\.sas7bcat"):
        read(path)
    catalog = SimpleNamespace(value_labels={"INOUT.": {0.0: "Out", 1.0: "In"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_: (None, catalog))
    assert assert_clean(path).names.treated == "In"


def test_parquet_categories_and_long_ids(tmp_path):
    DATA.astype({"g": "category"}).to_parquet(path := tmp_path / "a.parquet")
    assert assert_clean(path, "y ~ g + [t ~ z]").names.controls == ("g[1]", "g[2]")
    ids = [2**63 + 1, 2**63 + 2]
    pyarrow.parquet.write_table(pa.table({"id": pa.array([*ids, None], pa.uint64())}), path)
    assert read(path).id.dropna().tolist() == ids


R_FILES = r"""
d <- data.frame(falling = 4:1, text = as.character(c(1L, NA, 3L, 4L)))
d$level <- addNA(factor(c("b", NA, "a", "b")))
d$day <- as.Date(c("2020-01-01", NA, "2020-01-03", "2020-01-03"))
d$coded <- structure(c("a", "b", NA, "a"), labels = c(Yes = "a", No = "b"),
                     class = "haven_labelled")
d$old <- structure(c(1, 2, -8, 9), labels = c(Yes = 1, No = 2), na_values = 9,
                   na_range = c(-Inf, -1), class = c("labelled_spss", "labelled"))
d$scaled <- scale(c(1, 2, NA, 3))
d$wide <- matrix(1:8, 4)
d$inner <- data.frame(a = 1:4, b = 5:8)
d$long <- structure(c(5e-324, -0, 0, 1e-323), class = "integer64")
attr(d, "maker") <- function(x) x
saveRDS(d, "columns.rds")
saveRDS(data.frame(x = 1:2, x = 3:4, check.names = FALSE), "twice.rds")
saveRDS(data.frame(x = rawToChar(as.raw(c(0x61, 0xe9)))), "western.rds", version = 2)
bytes <- as.raw(1:3)
save(d, bytes, file = "bytes.RData")
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_files_that_r_writes(tmp_path):
    subprocess.run(["Rscript", "-"], input=R_FILES, text=True, cwd=tmp_path, check=True)
    frame = read(tmp_path / "columns.rds")
    days = [pd.Timestamp(2020, 1, day) for day in (1, 3, 3)]
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "falling": [4, 3, 2, 1],
        "text": ["1", None, "3", "4"],
        "level": ["b", "<NA>", "a", "b"],
        "day": [days[0], None, *days[1:]],
        "coded": ["Yes", "No", None, "Yes"],
        "old": [1, 2, None, None],
        "scaled": [-1, 0, None, 1],
        "wide": [[1, 5], [2, 6], [3, 7], [4, 8]],
        "inner": [[1, 5], [2, 6], [3, 7], [4, 8]],
        "long": [1, None, 0, 2],
    }
    assert frame.attrs["value_labels"] == {"old": {1: "Yes", 2: "No"}}
    assert read(tmp_path / "western.rds", encoding="cp1252").x[0] == "aé"
    refusals = {"twice.rds": "both called", "western.rds": "encoding=", "bytes.RData": "saveRDS"}
    for name, message in refusals.items():
        with pytest.raises(DataError, match=message):
            read(tmp_path / name)


def workbook(folder, hidden=(), merged=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(path := folder / "a.xlsx")
    return path


def with_y(spell):
    return [HEADER, *([None if y is None else spell(y), *rest] for y, *rest in ROWS)]


def with_cell(value):
    return [HEADER, *ROWS[:9], [value, *ROWS[9][1:]], *ROWS[10:]]


NOTES = [["About this file"], ["y", "the outcome"], ["t", "the treatment"]]
SHEETS = {
    "title": {"a": [["Survey"], [], HEADER, *ROWS]},
    "export details": {"a": [["Rows", 60], ["Date", datetime.date(2020, 1, 1)], HEADER, *ROWS]},
    "offset": {"a": [[], *([None, *row] for row in [HEADER, *ROWS])]},
    "empty rows": {"a": [HEADER, [], *ROWS[:9], [" "], *ROWS[9:]]},
    "header case": {"a": [[f"{name.upper()} " for name in HEADER], *ROWS]},
    "numbers as text": {"a": with_y(str)},
    "some numbers as text": {"a": with_y(lambda y: f" {y}" if y > 1 else y)},
    "decimal commas as text": {"a": with_y(lambda y: str(y).replace(".", ","))},
    "booleans": {"a": [HEADER, *([y, bool(t), *rest] for y, t, *rest in ROWS)]},
    "missing as text": {"a": [HEADER, *(["NA" if y is None else y, *r] for y, *r in ROWS)]},
    "notes first": {"notes": NOTES, "empty": [], "a": [HEADER, *ROWS]},
    "hidden copy": {"a": [HEADER, *ROWS], "old": [HEADER, *ROWS[:30]], "hidden": ["old"]},
}


@pytest.mark.parametrize("kind", SHEETS)
def test_saved_workbooks_give_the_clean_result(tmp_path, kind):
    path = workbook(tmp_path, **SHEETS[kind])
    assert_clean(path)
    assert_clean(read(path).rename(columns=str.lower))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([HEADER, ["CHF", None, None, "code"], *ROWS], "Row 2 .* units"),
        ([HEADER, *ROWS, [], ["Total", 31, 29, 60]], "Row 63 .* total"),
    ],
)
def test_units_and_totals_are_left_out_aloud(tmp_path, rows, message):
    with pytest.warns(McjaxWarning, match=message):
        assert_clean(workbook(tmp_path, a=rows))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["Title"], *with_cell("twelve")], "'y'.*row 12 .*'twelve'"),
        (with_cell(datetime.date(2020, 5, 1)), "'y'.*row 11 .*2020-05-01"),
        (with_cell(True), "'y'.*row 11 .*True"),
        (with_cell("1,234"), "row 11 .*decimal="),
        ([HEADER], "no rows of data"),
        ([], "is empty"),
    ],
)
def test_refused_workbooks(tmp_path, rows, message):
    with pytest.raises(DataError, match=message):
        load(FORMULA, workbook(tmp_path, a=rows))


def test_a_choice_of_sheets_is_the_users(tmp_path):
    path = workbook(tmp_path, Wave1=[HEADER, *ROWS[:30]], Wave2=[HEADER, *ROWS])
    with pytest.raises(DataError, match=r"'Wave1', 'Wave2'.*sheet="):
        load(FORMULA, path)
    for sheet in ("wave2", 2, "2"):
        assert_clean(read(path, sheet=sheet))
    with pytest.raises(DataError, match="no sheet 'Wave3'"):
        read(path, sheet="Wave3")


def test_a_merged_cell_holds_for_its_rows(tmp_path):
    path = workbook(tmp_path, a=[HEADER, *ROWS], merged=["D3:D5"])
    assert read(path).g[:5].tolist() == [0, 1, 1, 1, 1]
