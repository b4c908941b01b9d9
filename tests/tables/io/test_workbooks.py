"""What only workbooks have: formulas, escapes, formats, and two kinds of XML."""

import datetime
import io
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from table_files import cells, digest, read, written, xlsx, zipped

from mlmdp.tables import LabelledTable, evaluate

ROWS = 24


def edited(data, *replacements):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements:
        assert any(old in text for text in parts.values())
        parts = {name: text.replace(old, new) for name, text in parts.items()}
    return zipped(parts)


def by_xlsxwriter(fill, **options):
    with xlsxwriter.Workbook(file := io.BytesIO(), options) as book:
        fill(book, book.add_worksheet())
    return file.getvalue()


def with_formulas(writer, value=lambda i: 0):
    """A table whose column `double` is formulas, in every row but the first."""
    rows = [["x", "double", "kind"], *([i / 8, 0, "ab"[i % 2]] for i in range(ROWS))]
    for i in range(2, ROWS + 1):
        rows[i][1] = f"=A{i + 1}*2"
    if writer == "openpyxl":
        return xlsx(data=rows)

    def fill(book, sheet):
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if not str(cell).startswith("="):
                    sheet.write(i, j, cell)
                elif writer == "xlwt":
                    sheet.write(i, j, xlwt.Formula(cell[1:]))
                else:
                    sheet.write_formula(i, j, cell, None, value(i))

    if writer == "xlsxwriter":
        return by_xlsxwriter(fill)
    fill(book := xlwt.Workbook(), book.add_sheet("data"))
    return written(book.save)


@pytest.mark.parametrize("writer", ["openpyxl", "xlsxwriter", "xlwt"])
def test_formulas_that_were_never_calculated_are_refused_where_they_are_used(writer, save, cli):
    path, message = save(with_formulas(writer)), "cell B3, of column double, was never calculated"
    with pytest.raises(ValueError, match=message):
        LabelledTable(path, "kind")
    with pytest.raises(ValueError, match=message):
        evaluate(path, "kind", "double")
    model = path.with_name("model")
    assert cli("run", path, "--label", "kind", "--drop", "double", "--save", model).status == 0
    assert len(cli("predict", model, path).out.split()) == 1 + ROWS
    assert message in cli("predict", model, path, "--keep", "double").err


def test_an_uncalculated_total_in_a_row_without_a_label_does_no_harm(frame, save):
    totals = [None, None, "=SUM(C2:C9)"]
    assert digest(save(xlsx(data=[*cells(frame), totals]))) == digest(frame)


def test_values_that_the_writer_was_given_are_used_with_a_warning(save):
    path = save(with_formulas("xlsxwriter", lambda i: i % 2))
    assert read(path)["double"] == [0, *(i % 2 for i in range(2, ROWS + 1))]
    with pytest.warns(UserWarning, match="cell B4 were not calculated"):
        LabelledTable(path, "kind")


@pytest.mark.filterwarnings("error")
def test_formulas_that_were_calculated_to_be_zero_are_zero(save):
    path = save(edited(with_formulas("xlsxwriter"), (' fullCalcOnLoad="1"', "")))
    assert LabelledTable(path, "kind").columns["double"] == "left out as constant"


def test_strict_open_xml(frame, save):
    strict = edited(
        xlsx(data=cells(frame)),
        ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
        ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
    )
    assert digest(save(strict)) == digest(frame)


@pytest.mark.parametrize("inline", [False, True])
def test_escapes_and_styled_text(inline, save):
    texts = ["name", "a\r\nb", "a\x07b", "_x0041_", "<&>", "two styles"]

    def fill(book, sheet):
        sheet.write_column(0, 0, texts[:-1])
        sheet.write_rich_string(len(texts) - 1, 0, "two ", book.add_format({"bold": 1}), "styles")

    data = by_xlsxwriter(fill, constant_memory=inline)
    guide = '<t>_xD83D__xDE00_</t><rPh sb="0" eb="1"><t>smile</t></rPh>'
    found = read(save(edited(data, ("<t>name</t>", guide))), header=True)
    assert found == {"😀": ["a\nb", *texts[2:]]}


@pytest.mark.parametrize("form", ["1900", "1904", "iso", "xls"])
def test_dates_times_and_durations(form, save):
    formats = ["yyyy-mm-dd", "yyyy-mm-dd hh:mm", "hh:mm", "[h]:mm:ss", "mm:ss", "[h]", "h:mm"]
    row = [datetime.datetime(2024, 4, 3), datetime.datetime(2024, 4, 3, 6), datetime.time(6, 30)]
    row += [1.25, 0.25, 2, 1.5]
    if form == "xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for j, (cell, code) in enumerate(zip(row, formats, strict=True)):
            sheet.write(0, j, cell, xlwt.easyxf(num_format_str=code))
    else:
        book = openpyxl.Workbook(iso_dates=form == "iso")
        if form == "1904":
            book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
        for j, (cell, code) in enumerate(zip(row, formats, strict=True), 1):
            book.active.cell(1, j, cell).number_format = code
    assert [x for (x,) in read(save(written(book.save)), header=False).values()] == [
        "2024-04-03", "2024-04-03 06:00:00", "06:30:00",
        "1 day, 6:00:00", "0 days, 6:00:00", "2 days, 0:00:00", "1 day, 12:00:00",
    ]  # fmt: skip


def test_far_cells_that_are_only_formatted_or_blank_are_no_part_of_the_table(frame, save):
    book = openpyxl.load_workbook(io.BytesIO(xlsx(data=cells(frame))))
    for i in [*range(1, len(frame)), 2**20]:
        book.active.cell(i, 16384, " " if i % 2 else None).font = openpyxl.styles.Font(bold=True)
    assert digest(save(written(book.save))) == digest(frame)


def test_cells_and_rows_need_not_say_where_they_are(save):
    places = [(f' r="{place}"', "") for place in ("1", "2", "A1", "B1", "A2", "B2")]
    data = edited(xlsx(data=cells(pd.DataFrame({"a": [1.5], "b": ["x"]}))), *places)
    assert read(save(data)) == {"a": [1.5], "b": ["x"]}
