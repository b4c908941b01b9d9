"""Delimited text gives the same table however it was saved, or a message that says why not."""

import csv
import re

import pytest
from helpers import lines

from mlmdp.tables import LabelledTable
from mlmdp.tables._io import source
from mlmdp.tables._io.number_formats import to_number
from mlmdp.tables._io.table import read_table


def grouped(frame, marks):
    return frame.assign(
        size=[f"{x:,.2f}".translate(str.maketrans(",.", marks)) for x in frame["size"]]
    )


SAVED = {
    "utf-8 mark": lambda f: lines(f).encode("utf-8-sig"),
    "utf-16": lambda f: lines(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: lines(f).encode("utf-16-be"),
    "utf-32": lambda f: lines(f).encode("utf-32"),
    "code page": lambda f: lines(f).encode("cp1252"),
    "spaces after commas": lambda f: re.sub(r",(?! b)", ", ", lines(f)).encode(),
    "padded at its end": lambda f: lines(f).encode() + b"\x1a\x00\x00",
    "windows": lambda f: lines(f).replace("\n", "\r\n").encode(),
    "old mac": lambda f: lines(f).replace("\n", "\r").encode(),
    "decimal commas": lambda f: lines(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: lines(f, decimal=",").encode(),
    "thousands": lambda f: lines(grouped(f, ",.")).encode(),
    "points for thousands": lambda f: lines(grouped(f, ".,"), sep=";", decimal=",").encode(),
    "declared": lambda f: ("sep=|\n" + lines(f, sep="|")).encode(),
    "padding": lambda f: lines(f, sep=";").replace(";", "  ; ").replace("\n", " \n").encode(),
    "padded quotes": lambda f: (
        lines(f, sep=";", quoting=csv.QUOTE_ALL).replace(";", " ; ").encode()
    ),
    "empty rows": lambda f: ("\n" + lines(f).replace("\n", "\n,,,,,\n\n")).encode(),
    "title": lambda f: ("Sales, by size\n\n" + lines(f)).encode(),
    "padded title": lambda f: ("Sales,,,,,\n" + lines(f)).encode(),
    "last delimiter": lambda f: lines(f).replace("\n", ",\n").encode(),
    "missing marks": lambda f: lines(f, na_rep="#N/A").encode(),
    "joined files": lambda f: (lines(f[:50]) + lines(f[50:])).encode(),
    "no header": lambda f: lines(f.assign(id=range(len(f))), header=False).encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("chunk", [61, 2**20])
def test_every_way_of_saving_gives_the_same_table(way, chunk, frame, tmp_path, monkeypatch):
    if way != "code page":  # its guess rests on whole words
        monkeypatch.setattr(source, "_CHUNK_BYTES", chunk)
    (tmp_path / "t.csv").write_bytes(SAVED[way](frame))
    read = LabelledTable(tmp_path / "t.csv", "last")
    assert read._fingerprint() == LabelledTable(frame, "kind")._fingerprint()


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1.5-", -1.5), ("(2)", -2), ("\u22123", -3), ("\uff11\uff12", 12), ("$1,200.50", 1200.5),
     ("1\u00a0234", 1234), ("5%", 5), ("$ -", 0), ("1e-3", 0.001)],
)  # fmt: skip
def test_numbers_as_people_write_them(cell, value):
    assert to_number(cell, ".") == value


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a,y\n1,é\n2,è\n3,à\n".encode() + b"4,\xe9\n", "line 5.*0xe9"),
        (b"a,b,y\n1,2,p\n3,4,q\n5,6\n7,8,p\n", "line 4 has 2 cells"),
        (b'a,y\n1,p\n2,"q\n3,p\n', "line 3.*quotation"),
        (b"a;y\n1,234;p\n2,345;q\n", "--decimal"),
        (b"a;y\n1,5;p\n2.5;q\n", "one decimal mark"),
        (b"a,y\n1,p\n2,p\n", "1 distinct"),
        (b"a,y,y\n1,p,p\n2,q,q\n", "several columns"),
        (b"a,Y2\n1,p\n2,q\n", "unknown label column"),
        (b"a,y\n1,p\n1,q\n", "no column is left"),
        (b"", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"a,y\n1,p\x00\n2,q\n3,p\n", "binary data .line 2"),
    ],
)
def test_a_message_names_the_cause(data, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        LabelledTable(tmp_path / "t.csv", "y")


def test_options_settle_what_a_file_leaves_open(tmp_path):
    (tmp_path / "t.csv").write_bytes("a;y\n1,234;é\n3,234;NA\n".encode("cp1252"))
    env = LabelledTable(tmp_path / "t.csv", "y", encoding="cp1252", decimal=",")
    assert env.labels == ["é", "NA"]
    assert env._extras["table"]["parts"][0]["mean"] == pytest.approx(2.234)


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", "Köln Straße Zürich"),
        ("cp1252", "café crème Noël €5"),
        ("cp1252", "São Málaga niño"),
        ("cp1252", "Århus Tromsø Malmö"),
        ("cp1250", "Łódź Kraków Gdańsk Wrocław"),
        ("cp1250", "Plzeň Břeclav Děčín Třebíč"),
        ("cp1254", "İzmir Muğla Eskişehir Çanakkale"),
        ("cp1254", "İzmir Muğla"),
        ("cp1251", "Москва Казань Новосибирск Самара Владивосток"),
        ("cp1253", "Αθήνα Θεσσαλονίκη Πάτρα Ηράκλειο Λάρισα"),
        ("cp932", "東京都 大阪府 さいたま市 名古屋市 ひらがな"),
    ],
)
def test_a_code_page_is_guessed_and_the_guess_is_noted(page, words, tmp_path):
    rows = "".join(f"{i / 7:.2f},{word}\n" for i, word in enumerate(words.split() * 4))
    (tmp_path / "t.csv").write_bytes(f"x,town\n{rows}".encode(page))
    env = LabelledTable(tmp_path / "t.csv", "town")
    assert env.labels == words.split()
    assert f"the file is not UTF-8: {page} is a guess (overrule with --encoding)" in env.notes


def test_points_that_may_mark_thousands_are_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("x;y\n1.200;p\n800;q\n")
    with pytest.warns(UserWarning, match=r"'1\.200' was taken for a decimal mark.*--decimal ,"):
        LabelledTable(tmp_path / "t.csv", "y")
    assert "mean 1000," in LabelledTable(tmp_path / "t.csv", "y", decimal=",").columns["x"]


def test_a_row_of_totals_is_warned_of(tmp_path):
    (tmp_path / "t.csv").write_text("y,x\np,1\nq,2\nTotal,3\n")
    with pytest.warns(UserWarning, match="looks like a total"):
        LabelledTable(tmp_path / "t.csv", "y")


def test_headings_above_the_header_are_skipped(frame, tmp_path):
    (tmp_path / "t.csv").write_text("About,,Measures,,,Result\n" + lines(frame), "utf-8")
    read = LabelledTable(tmp_path / "t.csv", "kind")
    assert read._fingerprint() == LabelledTable(frame, "kind")._fingerprint()
    assert "line 1 is a title, and was skipped" in read.notes
    (tmp_path / "t.csv").write_text(",a,b\n0,yes,p\n1,no,q\n2,yes,p\n")
    with pytest.raises(ValueError, match="unknown label column"):
        LabelledTable(tmp_path / "t.csv", "yes")


def test_a_named_encoding_is_not_reported_as_a_guess(tmp_path):
    (tmp_path / "t.csv").write_bytes("x,y\n1,è\n2,à\n".encode("mac-roman"))
    env = LabelledTable(tmp_path / "t.csv", "y", encoding="mac-roman")
    assert env.labels == ["è", "à"]
    assert not any("guess" in note for note in env.notes)
    with pytest.raises(ValueError, match="unknown encoding"):
        LabelledTable(tmp_path / "t.csv", "y", encoding="roman")


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("a,b\n1,p\n,\n\n2,q\n,\n\n", ["1", "", "2", ""]),
        ("a\n1\n\n2\n\n", ["1", "", "2"]),
        ('a\n""\n1\n2\n""\n', ["", "1", "2", ""]),
        ('{"a": 1}\n{}\n\n{"a": 2}\n', [1, None, 2]),
    ],
)
def test_empty_rows_are_kept_on_request(text, kept, tmp_path):
    (tmp_path / "t").write_text(text)
    for keep_empty, cells in ((True, kept), (False, [cell for cell in kept if cell])):
        column = read_table(tmp_path / "t", ["a"], keep_empty=keep_empty).columns[0]
        assert [column.values[code] for code in column.codes] == cells
