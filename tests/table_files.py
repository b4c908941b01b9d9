"""Builds the bytes of tables in several formats."""

import io
import zipfile

import numpy as np
import openpyxl
import xlwt

from mlmdp.tables import LabelledTable
from mlmdp.tables._io.table import read_table


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def cells(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in (cell for row in sheet for cell in row if cell.value == "=small"):
            cell.data_type = "s"
    return written(book.save)


def xls(rows):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    return written(book.save)


def digest(data, **options):
    return LabelledTable(data, "kind", **options)._fingerprint()


def read(data, wanted=(), **options):
    """Each column's cells, by name."""
    table = read_table(data, wanted, **options)
    return {c.name: c.cells(np.arange(len(table))) for c in table.columns}
