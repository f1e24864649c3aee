"""CSV files as people save them: the clean result, or a message that names the cause."""

import csv
import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import draw

from mcjax import DataError, McjaxWarning, read
from mcjax.data.load import load

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
FORMULA = "wage ~ age + région + [enrolled ~ offer]"


def table(n=60):
    data, rows = draw(0, n=n), np.arange(n)
    return pd.DataFrame(
        {
            "id": rows + 1,
            "wage": (1500 * data.y).round(2),
            "enrolled": np.where(data.t, "yes", "no"),
            "offer": data.z,
            "age": pd.Series(20 + rows % 37, dtype="Int64").mask(rows == 4),
            "région": np.array(["Zürich", "Genève, ville", "Bern"])[rows % 3],
        }
    )


TABLE = table()
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")


def saved(frame=TABLE, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **options})


def wages(spell, **options):
    return saved(TABLE.assign(wage=TABLE.wage.map(spell)), **options)


def with_cell(name, text, row=9, **options):
    frame = TABLE.astype(object)
    frame.loc[row, name] = text
    return saved(frame, **options)


def with_line(at, text):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:at], text, *lines[at:]]) + "\n"


def write(folder, content, name="data.csv"):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_clean(data, frame=TABLE):
    found, expected = load(FORMULA, data), load(FORMULA, frame)
    for field in ("y", "t", "z", "controls", "dropped"):
        np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": saved(sep="\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": saved(sep=";"),
    "decimal commas": saved(sep=";", decimal=","),
    "quoted decimal commas": saved(decimal=","),
    "R's write.csv2": saved(sep=";", decimal=",", index=True, quoting=csv.QUOTE_NONNUMERIC),
    "R's write.table": saved(sep=" ", index=True, index_label=False, quoting=csv.QUOTE_ALL),
    "pipes": saved(sep="|"),
    "sep line": "sep=;\n" + saved(sep=";"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "space after commas": re.sub(r",(?! v)", ", ", CLEAN),
    "padded cells": saved(sep="\t").replace("\t", " \t\u00a0"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "title": "Survey of wages, 2020\n\n" + CLEAN,
    "padded title": "Survey,,,,,\n,,,,,\n" + CLEAN,
    "export details": "Outcome,wage\nRows,60\n\n" + CLEAN,
    "group names": "Person,,Programme,,Other,\n" + CLEAN,
    "empty line": with_line(7, ""),
    "line of spaces": with_line(7, "   "),
    "row of commas": with_line(7, ",,,,,"),
    "empty end": CLEAN + ",,,,,\n\n\n",
    "line break in a cell": with_cell("région", "Genève,\nville", row=1),
    "header case": saved(TABLE.rename(columns=lambda name: f" {name.upper()} ")),
    "label case": CLEAN.replace("yes", "Yes ", 5).replace(",no,", ",NO,", 5),
    **{f"missing as {mark}": saved(na_rep=mark) for mark in ("NA", ".", " ", "n/a", "#N/A", ".b")},
    "exponents": wages("{:.8e}".format),
    "thousands commas": wages("{:,.2f}".format),
    "thousands points": wages(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), sep=";"),
    "thousands spaces": wages(lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "\u202f")),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("7", "７"),
}


@pytest.mark.parametrize("kind", SAME)
def test_saved_forms_give_the_clean_result(tmp_path, kind):
    path = write(tmp_path, SAME[kind])
    assert_clean(path)
    whole = read(path)  # without the names to go by
    assert_clean(whole.rename(columns=str.lower))


WARNED = {
    "cp1252": (CLEAN.encode("cp1252"), "not UTF-8.*encoding="),
    "one cp1252 byte": (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "not UTF-8"),
    "units": (with_line(1, ",CHF,,,years,"), "Row 2 .* units"),
    "total": (CLEAN + "Total,100.5,yes,1,30,Bern\n", "Row 62 .* total"),
    "source note": (CLEAN + "\nSource: our survey\n", "Row 63 .* note"),
    "label case": (CLEAN.replace("Bern", "BERN", 3), "'BERN' and 'Bern'"),
}


@pytest.mark.parametrize("kind", WARNED)
def test_guesses_give_the_clean_result_and_say_so(tmp_path, kind):
    content, message = WARNED[kind]
    with pytest.warns(McjaxWarning, match=message):
        assert_clean(write(tmp_path, content))


REFUSED = {
    "word in the outcome": (with_cell("wage", "about 3"), "'wage'.*row 11 .*'about 3'.*missing="),
    "word in a control": (with_cell("age", "old"), "'age'.*row 11 .*'old'"),
    "word in the instrument": (with_cell("offer", "yes"), "'offer'.*row 11 .*'yes'"),
    "word below a title": ("Title\n\n" + with_cell("age", "old"), "row 13 .*'old'"),
    "word among decimal commas": (with_cell("age", "x", sep=";", decimal=","), "row 11 .*'x'"),
    "spreadsheet error": (with_cell("wage", "#DIV/0!"), "row 11 .*#DIV/0!"),
    "repeated header": (with_line(30, CLEAN.split("\n")[0]), "'enrolled'"),
    "infinity": (with_cell("wage", "inf"), "'wage' is infinite"),
    "one decimal comma": (with_cell("wage", "1,5"), "row 11 .*'1,5'.*decimal="),
    "one doubtful comma": (with_cell("wage", "1,500"), "row 11 .*'1,500'.*decimal="),
    "currency": (wages("${:.2f}".format), "row 2 .*numbers plainly"),
    "brackets": (wages(lambda x: f"({-x})" if x < 0 else x), "numbers plainly"),
    "percentages as a control": (saved(TABLE.assign(age=TABLE.id.map("{}%".format))), "'1%'"),
    "unquoted comma": (CLEAN.replace('"', "", 2), "Row 3 .* 7 fields.*header has 6.*quotes"),
    "cut short": (CLEAN[:-20], "Row 61 .*cut short"),
    "open quote": (saved(sep=";").replace("Bern", '"Bern', 1), "Row 4 .*opens a quote"),
    "two stray quotes": (saved(sep=";").replace("Bern", '"', 2), "Row 4 .*opens a quote"),
    "no header": (saved(header=False), "no column 'wage'.*header_row="),
    "only numbers": ("1,2\n3,4\n", "no row of column names"),
    "only a header": (CLEAN.split("\n")[0], "no rows of data"),
    "same name twice": (CLEAN.replace("id", "wage", 1), "Columns 1 and 2 .*'wage'"),
    "misspelt name": (CLEAN.replace("wage", "wages"), "Did you mean 'wages'"),
    "unknown delimiter": (saved(sep="^"), "delimiter=.*go to mcjax.read"),
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "binary": (bytes(range(256)) * 9, "is not text"),
    "web page": ("<!DOCTYPE html><html>Not found</html>", "is HTML"),
    "damaged gzip": (gzip.compress(CLEAN.encode())[:99], "cut short"),
    "cut utf-16": (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refusals_name_their_cause(tmp_path, kind):
    content, message = REFUSED[kind]
    with pytest.raises(DataError, match=message):
        load(FORMULA, write(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("a;b\n1.234;1\n12.500;2\n", [1.234, 12.5], [1234, 12500]),
        ('a,b\n"1,234",1\n"12,500",2\n', [1234, 12500], [1.234, 12.5]),
        ('a,b\n1.234,"1,2"\n12.500,2\n', [1.234, 12.5], [1234, 12500]),
    ],
)
def test_an_ambiguous_mark_is_never_guessed(tmp_path, content, as_point, as_comma):
    path = write(tmp_path, content)
    with pytest.raises(DataError, match=r"in row 2 .*decimal="):
        read(path, ["a"])
    assert read(path, ["a"], decimal=".").a.tolist() == as_point
    assert read(path, ["a"], decimal=",").a.tolist() == as_comma


def test_other_columns_can_settle_the_mark(tmp_path):
    assert read(write(tmp_path, "a;b\n1.234;1,5\n2;2\n"), ["a"]).a.tolist() == [1234, 2]
    assert read(write(tmp_path, "a;b\n1.234;1.5\n2;2\n"), ["a"]).a.tolist() == [1.234, 2]


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "Москва"), ("shift_jis", "東京都")])
def test_a_non_western_code_page_must_be_named_where_it_matters(tmp_path, encoding, word):
    path = write(tmp_path, f"a,city\n1,{word}\n2,{word}\n".encode(encoding))
    assert read(path, ["a"]).a.tolist() == [1, 2]
    with pytest.raises(DataError, match=r"encoding="):
        read(path, ["city"])
    assert read(path, encoding=encoding).city[0] == word


def test_options_settle_the_layout(tmp_path):
    assert_clean(read(write(tmp_path, saved(sep="^")), delimiter="^"))
    assert_clean(read(write(tmp_path, saved(sep="\t")), delimiter="tab"))
    assert_clean(read(write(tmp_path, "a,b,c,d,e,f\n" * 300 + CLEAN), header_row=301))


@pytest.mark.parametrize(
    ("mark", "missing"),
    [("-99", [-99]), ("-99.0", ["-99"]), ("Refused", "refused"), ("1", {"age": [1]})],
)
def test_declared_missing_values(tmp_path, mark, missing):
    assert_clean(read(write(tmp_path, saved(na_rep=mark)), missing=missing))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, r"sheet= does not apply"),
        ({"encoding": "martian"}, "not a known encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"delimiter": "::"}, "one character"),
        ({"decimal": ";"}, "decimal=';'"),
        ({"header_row": 0}, "outside the limits"),
        ({"header_row": 99}, "Row 99 .* is empty"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(DataError, match=message):
        read(write(tmp_path, CLEAN), **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(DataError, match="There is no file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="cannot be opened"):
        read(tmp_path)


def test_only_the_columns_asked_for_are_read(tmp_path):
    found = read(write(tmp_path, with_cell("wage", "1,5")), ["Offer", "age"])
    assert list(found) == ["Offer", "age"]


def test_a_row_that_is_empty_only_where_it_matters_is_counted(tmp_path):
    assert load(FORMULA, write(tmp_path, with_line(9, "99,,,,,"))).dropped == 2


def test_faults_far_below_the_first_rows(tmp_path):
    frame = table(3000)
    lines = saved(frame).splitlines()
    lines.insert(2000, ",,,,,")
    assert_clean(write(tmp_path, "\n".join(lines)), frame)
    lines[2500] += ",1"
    with pytest.raises(DataError, match="Row 2501 "):
        read(write(tmp_path, "\n".join(lines)))


def test_types(tmp_path):
    content = "id,big,flag,none\n9007199254740993,100000000000000000001,TRUE,None\n"
    found = read(write(tmp_path, content + "NA,100000000000000000002,false,Some\n"))
    assert found.id[0] == 2**53 + 1 and found.big.nunique() == 2
    assert found.flag.tolist() == [True, False] and found.none.tolist() == ["None", "Some"]


def test_na_among_country_codes_warns(tmp_path):
    with pytest.warns(McjaxWarning, match="Namibia"):
        read(write(tmp_path, "country,a\nZA,1\nNA,2\nBW,3\nZM,4\n"))


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (";", ".")]),
)
def test_floats_survive_to_the_last_bit(tmp_path, values, marks):
    frame = pd.DataFrame({"a": values, "b": 0.5, "c": "x"})
    text = frame.to_csv(index=False, sep=marks[0], decimal=marks[1])
    assert read(write(tmp_path, text)).a.tolist() == values
