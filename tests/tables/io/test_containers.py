"""Archives, workbooks, Parquet, JSON, pipes and frames give the table that clean text gives."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import json
import lzma
import os
import pickle
import subprocess
import sys
import tarfile
import threading
import tracemalloc

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import xlwt
from helpers import COMMAND, lines
from table_files import cells, digest, read, written, xls, xlsx, zipped

from mlmdp.tables import LabelledTable
from mlmdp.tables._io import json_frame, limits, packed, source
from mlmdp.tables._io.table import read_table


def tarred(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        (member := tarfile.TarInfo("t.csv")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def json_lines(frame):
    return frame.to_json(orient="records", lines=True).encode()


FORMATS = {
    "gzip": lambda f: gzip.compress(lines(f).encode()),
    "bz2": lambda f: bz2.compress(lines(f, sep=";").encode("cp1252")),
    "xz": lambda f: lzma.compress(lines(f).encode("utf-16")),
    "zip": lambda f: zipped({"d/t.csv": lines(f), "__MACOSX/._t.csv": "x", "README.txt": "x"}),
    "parquet": lambda f: written(f.to_parquet),
    "parquet with row labels": lambda f: written(f.set_axis(f["id"] ** 2 % 97, axis=0)
                                                 .rename_axis(None).to_parquet),
    "xlsx": lambda f: xlsx(data=cells(f)),
    "xlsx, indented under a title": lambda f: xlsx(
        empty=[], data=[["Sales"], [], *([None, *row] for row in cells(f))]
    ),
    "xlsx with dates": lambda f: xlsx(
        data=cells(f.assign(when=[datetime.date.fromisoformat(day) for day in f["when"]]))
    ),
    "xlsx in a zip": lambda f: zipped({"t.xlsx": xlsx(data=cells(f))}),
    "xls": lambda f: xls(cells(f)),
    "json lines": json_lines,
    "json lines from windows": lambda f: json_lines(f).decode().replace("\n", "\r\n\r\n")
                                                               .encode("utf-8-sig"),
    "json lines, packed": lambda f: gzip.compress(json_lines(f)),
    "json array": lambda f: f.to_json(orient="records", indent=2).encode(),
    "json under a key": lambda f: f.to_json(orient="table", index=False).encode(),
    "json of columns": lambda f: f.set_axis(f["id"] + 1, axis=0).to_json().encode(),
    "json of columns by label": lambda f: f.set_axis(f["when"], axis=0).to_json(indent=1).encode(),
    "json of rows": lambda f: f.to_json(orient="index").encode(),
    "json, split": lambda f: f.to_json(orient="split").encode(),
    "json of lists": lambda f: json.dumps(f.to_dict("list")).encode(),
    "text with empty columns up to XFD": lambda f: lines(f).replace("\n", "," * 16378 + "\n"),
}  # fmt: skip
FRAMES = {
    "polars": polars.from_pandas,
    "lazy polars": lambda f: polars.from_pandas(f).lazy(),
    "arrow": pyarrow.Table.from_pandas,
    "arrow batch": pyarrow.RecordBatch.from_pandas,
    "arrow reader": lambda f: pyarrow.Table.from_pandas(f).to_reader(50),
    "nullable pandas": lambda f: f.convert_dtypes(),
    "list of rows": lambda f: f.to_dict("records"),
    "dictionary": lambda f: f.to_dict("list"),
}


@pytest.mark.parametrize("way", FORMATS)
def test_every_format(way, frame, save, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 997)
    monkeypatch.setattr(source, "_MEMORY_BYTES", 3000)
    assert digest(save(FORMATS[way](frame))) == digest(frame)


@pytest.mark.parametrize("way", FRAMES)
def test_every_frame(way, frame):
    assert digest(FRAMES[way](frame)) == digest(frame)


@pytest.mark.parametrize("way", ["pandas", "polars", "arrow", "parquet"])
def test_a_declared_category_stays_categorical(way, save):
    table = pd.DataFrame({"zip": pd.Categorical(["10115", "80331"] * 9), "kind": ["a", "b"] * 9})
    forms = {"pandas": lambda f: f, "parquet": lambda f: save(written(f.to_parquet))} | FRAMES
    assert LabelledTable(forms[way](table), "kind").columns["zip"] == "categories: 10115, 80331"


@pytest.mark.parametrize("way", ["gzip", "xlsx", "parquet", "json lines"])
def test_standard_input(way, frame, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMATS[way](frame))))
    assert digest("-") == digest(frame)


def test_the_command_reads_a_pipe(frame):
    command = [*COMMAND, "run", "-", "--label", "kind"]
    done = subprocess.run(command, input=lines(frame).encode(), capture_output=True, check=True)
    assert done.stdout.startswith(b"ladder on standard input: 120 episodes")


@pytest.mark.skipif(os.name != "posix", reason="named pipes are those of POSIX")
def test_a_named_pipe_is_read_once(frame, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(lines(frame), "utf-8"), daemon=True).start()
    assert digest(pipe) == digest(frame)


def test_nested_json_gives_dotted_columns(save):
    rows = [{"user": {"age": 20.5 + i, "home": {"town": "ab"[i % 2]}}, "kind": i % 2}
            for i in range(8)]  # fmt: skip
    rows[3] |= {"user": None, "tags": ["new"]}
    columns = LabelledTable(save("\n".join(map(json.dumps, rows))), "kind").columns
    assert columns["user.home.town"] == "categories: a, b, (missing)"
    assert set(columns) == {"user.age", "user.home.town", "tags", "kind"}


@pytest.mark.parametrize("way", ["xlsx", "xls"])
def test_a_merged_cell_holds_for_each_of_its_rows(way, save):
    table = pd.DataFrame({"kind": list("aaabbc"), "town": list("ppqqqq"), "x": np.arange(6) / 4})
    data = written(table.set_index(["kind", "town", "x"]).assign(one=1).to_excel)
    if way == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data", cell_overwrite_ok=True)
        for (i, j), cell in np.ndenumerate(np.array(cells(table), object)):
            sheet.write(i, j, None if (i, j) in ((2, 0), (3, 0)) else cell)
        sheet.merge(1, 3, 0, 0)
        data = written(book.save)
    assert digest(save(data)) == digest(table)


def test_a_named_index_is_noted(frame):
    assert any("index size is no column" in n for n in read_table(frame.set_index("size")).notes)


def test_sheets(frame, save):
    path = save(xlsx(Notes=[["about", "this"], ["a", "b"]], Data=cells(frame)))
    assert "the sheet 'Notes' was read, not 'Data' (choose with --sheet)" in read_table(path).notes
    assert digest(path, sheet="data") == digest(path) == digest(frame)
    with pytest.raises(ValueError, match=r"unknown sheet.*Data"):
        digest(path, sheet="Dta")
    with pytest.raises(ValueError, match="not a workbook"):
        digest(save(lines(frame)), sheet="Data")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1 1:7 2:0.5\n-1 1:3 4:1\n", "libsvm"),
        ("% a comment\n@RELATION r\n@attribute a numeric\n@data\n1\n", "ARFF"),
        ("1:0.5:0.25 | age:33 mobile\n2:0:0.75 | age:51\n", "Vowpal Wabbit"),
        ("1 |user age:33\n-1 |user age:51\n", "Vowpal Wabbit"),
        ("<html><table><tr><td>1</td></tr></table></html>", "HTML"),
        (b"SQLite format 3\x00", "SQLite"),
        (b"\x28\xb5\x2f\xfd\x00", "zstd"),
        (pickle.dumps([1]), "pickle"),
        (zipped({"x.npy": written(lambda file: np.save(file, [1]))}), "NumPy"),
        (written(pd.DataFrame({"a": [1]}).to_feather), "Feather"),
        (written(pd.DataFrame({"a": [1]}).to_stata), "Stata"),
        (gzip.compress(tarred(b"a,kind\n")), "tar archive"),
        (zipped({"content.xml": "", "mimetype": ""}), "ODS"),
        (zipped({"a.csv": "", "b.csv": ""}), r"2 files \(a.csv, b.csv\)"),
        (gzip.compress(gzip.compress(bz2.compress(lzma.compress(b"a")))), "more than 3 times"),
        (xlsx(s=[["a", "kind"], [1, "p"], ["=A2+1", "q"]]), "formula in cell A3"),
        ('{"a": 1}\n{"a": 2,}\n{"a": 3}\n', "line 2 cannot be read as JSON"),
        ('// exported\n{"a": 1, "b": 2}\n', "line 1 cannot be read as JSON"),
        ('[{"a": 1},\n{"a": 2}', "cut short"),
        ('{"a": [1, 2], "kind": [3]}', "lists that make no table"),
        ('{"a": {"0": 1, "1": 2}, "kind": {"0": 3}}', "columns whose rows differ"),
        ('{"a": ' * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 32 else "",
)
def test_an_unsupported_format_is_named(data, message, save):
    with pytest.raises(ValueError, match=message):
        digest(save(data))


@pytest.mark.parametrize(
    "text", ["1 10:30\n2 11:45\n", "1|a b\n2|c d\n", "[a],b\n[1],2\n", "<18,b\n>65,c\n", "PAR1,b\n"]
)
def test_a_table_that_looks_like_another_format_is_read(text, save):
    assert len(read_table(save(text), header=False).columns) == 2


@pytest.mark.parametrize(
    "way", ["gzip", "bz2", "xz", "zip", "parquet", "xlsx", "xls", "json array"]
)
def test_damage_gives_a_message_or_a_table(way, frame, save, random):
    data = FORMATS[way](frame[:30])
    with pytest.raises(ValueError, match=r"cut short|line \d+ cannot be read"):
        read_table(save(data[: len(data) // 2]))
    for place in random.integers(len(data), size=25):
        changed = bytearray(data)
        changed[place] ^= int(random.integers(1, 256))
        with contextlib.suppress(ValueError):
            assert len(read_table(save(changed))) > 0


@pytest.mark.parametrize(
    ("way", "module", "extra"),
    [("parquet", "pyarrow.parquet", "parquet"), ("xlsx", "openpyxl", "excel"),
     ("xls", "xlrd", "excel")],
)  # fmt: skip
def test_a_missing_extra_is_named(way, module, extra, frame, save, cli, monkeypatch):
    path = save(FORMATS[way](frame))
    monkeypatch.setitem(sys.modules, module, None)
    done = cli("run", path, "--label", "kind")
    assert (done.status, f"pip install 'mlmdp-fast[{extra}]'" in done.err) == (2, True)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
@pytest.mark.parametrize(
    "way",
    [
        "text",
        "gzip",
        "zip",
        "parquet",
        "xlsx",
        "xls",
        "json lines",
        "json of columns",
        "json of rows",
    ],
)
def test_limits(way, limit, frame, save, monkeypatch):
    path = save(FORMATS.get(way, lines)(frame))
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        digest(path)


@pytest.mark.parametrize("way", ["gzip", "bz2", "xz", "zip", "parquet", "xlsx"])
def test_the_size_counts_after_unpacking(way, save, monkeypatch):
    path = save(FORMATS[way](pd.DataFrame({"id": 1, "text": ["x" * 500] * 400, "kind": "k"})))
    monkeypatch.setattr(limits, "MAX_BYTES", 30_000)
    assert path.stat().st_size < 15_000
    with pytest.raises(ValueError, match="after unpacking"):
        digest(path)


@pytest.mark.parametrize("way", ["text", "commas", "frame", "json lines", "parquet"])
def test_long_columns_are_kept_compactly_and_mean_the_same(way, random, save, monkeypatch):
    n = 5000
    x = random.normal(size=n).round(4)
    table = pd.DataFrame(
        {
            "size": np.where(random.random(n) < 0.1, np.nan, x * 1e4),
            "late": np.r_[np.arange(300) % 3, x[300:]],
            "count": random.integers(-400, 400, n),
            "mixed": np.where(random.random(n) < 0.05, "ünknown", x.astype(str)),
            "town": [f"t{i}" for i in random.integers(900, size=n)],
            "visitor": [f"v{i}" for i in range(n)],
            "kind": np.where(random.random(n) < 0.02, None, np.where(x > 0, "a", "b")),
        }
    )
    commas = {"commas": lambda f: lines(f.drop(columns="mixed"), sep=";", decimal=",")}
    data = table if way == "frame" else save((FORMATS | commas).get(way, lines)(table))
    plain = LabelledTable(data, "kind")
    monkeypatch.setattr(packed, "_SHARE_BOUNDS", (64, 64))
    assert all(isinstance(c.values, packed.PackedCells) for c in read_table(data).columns[:-1])
    compact = LabelledTable(data, "kind")
    assert (compact._fingerprint(), compact.notes) == (plain._fingerprint(), plain.notes)


@pytest.mark.parametrize("module", [bz2, lzma, gzip])
def test_every_stream_of_a_file_is_read(module, frame, save, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 211)
    text = lines(frame).encode()
    first, second, third = (module.compress(x) for x in (text[:900], text[900:3000], text[3000:]))
    for padding in (b"", bytes(4), bytes(500)):
        assert digest(save(padding.join([first, second, third, b""]))) == digest(frame)
    for damaged in (second[: len(second) // 2], second[1:], b"junk"):
        with pytest.raises(ValueError, match="damaged"):
            digest(save(first + damaged + third))


@pytest.mark.parametrize("way", ["text", "json lines", "json of columns"])
def test_a_long_cell(way, frame, save):
    frame.loc[0, "when"] = '"z", ' * 600_000 + "z"
    limit = csv.field_size_limit()
    assert read(save(FORMATS.get(way, lines)(frame)), ["kind"])["when"] == frame["when"].tolist()
    assert csv.field_size_limit() == limit < 1_000_000


@pytest.mark.parametrize("orient", ["columns", "index"])
def test_a_json_object_is_read_in_pieces(orient, random, save, monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_BYTES", 499)
    monkeypatch.setattr(json_frame, "_LOOKAHEAD", 200)
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 2000)
    texts = random.choice(['a,"b":', "}", '{"', "\\"], 500).tolist()
    table = pd.DataFrame({"t": texts, "user": [{"a": i, "b": [i]} for i in range(500)]})
    found = read(save(table.to_json(orient=orient)), ["t"])
    assert found == {"t": texts, "user.a": [*range(500)], "user.b": [(i,) for i in range(500)]}


def test_one_row_of_nested_objects_is_not_a_frame(save):
    path = save('{"home": {"x": 1, "y": 2}, "work": {"x": 3, "y": 4}}')
    assert read(path, ["work.y"]) == {"home.x": [1], "home.y": [2], "work.x": [3], "work.y": [4]}
    assert read(path, ["work"]) == {"home": [1, 2], "work": [3, 4]}
    path = save('{"buyer": {"geo": {"lat": 3}}, "seller": {"geo": {"lat": 4}}}')
    assert read(path, ["seller.geo.lat"]) == {"buyer.geo.lat": [3], "seller.geo.lat": [4]}


@pytest.mark.parametrize("index", [[0, 1], ["u", "v"], ["Q.1", "1"]])
def test_a_frames_names_do_not_transpose_it(index, save):
    columns = {"2023": [1, 2], "Q.1": [3, 4]}
    assert read(save(pd.DataFrame(columns, index).to_json()), ["Q.1"]) == columns


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS"])
@pytest.mark.parametrize("way", ["text", "gzip", "json lines", "json of columns", "json of rows"])
def test_a_text_past_a_limit_is_refused_before_any_cell_is_kept(
    way, limit, frame, save, monkeypatch
):
    path = save(FORMATS.get(way, lambda f: "Sales\n\n" + lines(f))(frame))
    unit = {"MAX_ROWS": 1, "MAX_CELLS": frame.shape[1]}[limit]
    monkeypatch.setattr(limits, "MAX_ROWS", 200)
    monkeypatch.setattr(limits, limit, len(frame) * unit)
    assert digest(path) == digest(frame)
    monkeypatch.setattr(limits, limit, (len(frame) - 2) * unit)
    monkeypatch.setattr(packed.CellCollector, "add", None)
    with pytest.raises(limits.TooLarge):
        digest(path)


@pytest.mark.parametrize(
    "make",
    [lambda: "ab," * 3_000_000, lambda: "a,b\n" * 9 + '"a",' * 3_000_000,
     lambda: json.dumps(dict.fromkeys(range(900_000), 0))],
    ids=["header", "later line", "json"],
)  # fmt: skip
def test_a_very_wide_line_is_refused_before_it_is_split(make, save):
    path = save(make())
    tracemalloc.start()
    try:
        with pytest.raises(limits.TooLarge, match="columns"):
            read_table(path)
        assert tracemalloc.get_traced_memory()[1] < 60 * 2**20
    finally:
        tracemalloc.stop()


def test_a_very_wide_parquet_file_is_refused_before_its_schema_is_parsed(save, monkeypatch):
    path = save(written(pd.DataFrame([range(300)]).rename(columns=str).to_parquet))
    monkeypatch.setattr(limits, "MAX_COLUMNS", 50)
    monkeypatch.setattr("pyarrow.parquet.ParquetFile", None)
    with pytest.raises(limits.TooLarge, match="50 columns"):
        read_table(path)
