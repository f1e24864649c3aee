"""Small files that would fill the memory, and dates and durations at the edge."""

import bz2
import datetime
import gzip
import json
import lzma
import struct
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import rdata

from mcjax import DataError, McjaxWarning, read

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
BLOCK = b"0,1,0\n" * 700_000  # 2,000 of them are 8.4 GB
CAPPED = """
import json, resource, sys
import pyarrow.parquet, python_calamine
from mcjax import DataError, read
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 1_500_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        print(json.dumps(read(path).dtypes.astype(str).tolist()))
    except DataError as error:
        print(json.dumps(str(error)))
"""


def workbook(path, rows, formats=(), **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for column, shown in zip(book.active.columns, formats, strict=False):
        for cell in column[1:]:
            cell.number_format = shown
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


def archive(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=4) as zipped:
        for name, content in parts.items():
            zipped.writestr(name, content)
    return path


def ods(path, gap):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    name = '<table:table-cell office:value-type="string"><text:p>y</text:p></table:table-cell>'
    empty = '<table:table-cell table:number-columns-repeated="16000"/>'
    row = "<table:table-row{}>{}</table:table-row>".format
    rows = row("", name + empty) + row("", cell)
    rows += row(' table:number-rows-repeated="1000000"', empty) + (row("", empty + cell) * gap)
    content = f'<office:document-content><table:table table:name="a">{rows}</table:table>'
    parts = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet"}
    parts |= {
        "META-INF/manifest.xml": "<a/>",
        "content.xml": content + "</office:document-content>",
    }
    return archive(path, parts)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_what_would_fill_the_memory_is_refused_under_a_cap(tmp_path):
    packed = {
        "a.csv.gz": gzip.compress(BLOCK) * 2000,
        "a.csv.bz2": bz2.compress(bytes(len(BLOCK))) * 2000,
        "a.csv.xz": lzma.compress(BLOCK, preset=0) * 2000,
    }
    packed["a.rds"] = gzip.compress(b"X\n\0\0\0\3") + packed["a.csv.gz"]
    packed["twice.rds"] = gzip.compress(packed["a.rds"], 1)
    bombs = [tmp_path / name for name in packed]
    for path in bombs:
        path.write_bytes(packed[path.name])
    bombs.append(archive(tmp_path / "large.xlsx", {"xl/sharedStrings.xml": bytes(110_000_000)}))
    with pyarrow.parquet.ParquetWriter(
        tmp_path / "a.parquet", pa.schema([("y", pa.null())])
    ) as out:
        out.write_table(pa.table({"y": pa.nulls(110_000_000)}), row_group_size=10**7)
    bombs.append(tmp_path / "a.parquet")
    records = b"\0\4" + struct.pack("<I", 1_048_575) + b"\5\x10" + struct.pack("<IId", 16_383, 0, 1)
    far = [
        workbook(tmp_path / "a.xlsx", [["y"], [1]], XFD1048576="x"),
        ods(tmp_path / "a.ods", gap=True),
        archive(tmp_path / "a.xlsb", {"xl/worksheets/sheet1.bin": records}),
    ]
    # Periods are read here too, because only a new process has not yet met one.
    pd.DataFrame({"month": pd.period_range("2020-01", periods=3, freq="M")}).to_parquet(
        periods := tmp_path / "periods.parquet"
    )
    command = [sys.executable, "-c", CAPPED, periods, *bombs, *far]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    dtypes, *messages = map(json.loads, done.stdout.splitlines())
    assert dtypes == ["period[M]"]
    for path, message in zip([*bombs, *far], messages, strict=True):
        limit = "100 times the packed size" if path in bombs else "is 5,000,000 cells"
        assert limit in message, message
    assert "row 1,048,576 and column XFD" in messages[len(bombs)]


def test_far_cells_that_take_no_room_do_no_harm(tmp_path):
    assert read(ods(tmp_path / "a.ods", gap=False)).y.tolist() == [1]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", [["y"], [1]]))
    book.active["XFD1048576"].number_format = "0.0"
    book.create_sheet("junk")["XFD1048576"] = "x"
    book.save(path)
    assert read(path, sheet=1).y.tolist() == [1]


def test_a_file_compressed_twice_is_read_and_three_times_refused(tmp_path):
    rdata.write_rds(path := tmp_path / "a.rds", pd.DataFrame({"y": [1.5]}), compression="gzip")
    path.write_bytes(gzip.compress(path.read_bytes()))
    assert read(path).y.tolist() == [1.5]
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(DataError, match="several times over"):
        read(path)


# For each format: its writer, a duration's format and unit, and a date's format and 2 January 1960.
PACKAGES = {
    "a.sav": (pyreadstat.write_sav, "TIME8", 3600, "DATE11", 137_776 * 86_400),
    "a.dta": (pyreadstat.write_dta, "%tcHH:MM:SS", 3.6e6, "%td", 1),
    "a.xpt": (pyreadstat.write_xport, "TIME8", 3600, "DATE9", 1),
}
HOURS = pd.to_timedelta([6, 30, 1686], unit="h").tolist()


@pytest.mark.parametrize("name", PACKAGES)
def test_long_durations_and_an_impossible_date(tmp_path, name):
    write, timed, hour, dated, day = PACKAGES[name]
    frame = pd.DataFrame({"spell": [6.0, 30, 1686], "clock": [6.0, 7, 8]}) * hour
    frame = frame.assign(born=[day, 1e14, np.nan], seen=float(day))
    formats = {"spell": timed, "clock": timed, "born": dated, "seen": dated}
    write(frame, path := tmp_path / name, variable_format=formats)
    assert read(path, ["spell"]).spell.tolist() == HOURS
    with pytest.warns(McjaxWarning, match="'born' has a date .* range in 1 row, first in row 2"):
        found = read(path)
    assert found.born.tolist() == [pd.Timestamp(1960, 1, 2), pd.NaT, pd.NaT]
    assert (found.clock[0], found.seen[0]) == (datetime.time(6), datetime.date(1960, 1, 2))


def test_durations_and_an_impossible_date_in_a_workbook(tmp_path):
    rows = [["a", "b"], *([days, days] for days in (0.25, 1.25, 70.25))]
    frame = read(workbook(tmp_path / "a.xlsx", rows, ["[h]:mm", "h:mm"]))
    assert frame.a.tolist() == frame.b.tolist() == HOURS
    path = workbook(tmp_path / "a.xlsx", [["born"], [36526], [1e7], [36527]], ["yyyy-mm-dd"])
    # Older calamines give no cell of such a sheet, so there it is a refusal.
    with pytest.raises((McjaxWarning, DataError), match=r"has a date.* out of range"):
        read(path)


def test_an_impossible_date_in_parquet(tmp_path):
    days = pa.array([1, 9_999_999, None], pa.date32())
    pyarrow.parquet.write_table(pa.table({"born": days}), path := tmp_path / "a.parquet")
    with pytest.warns(McjaxWarning, match="stored as 9999999"):
        assert read(path).born.tolist() == [pd.Timestamp(1970, 1, 2), pd.NaT, pd.NaT]
