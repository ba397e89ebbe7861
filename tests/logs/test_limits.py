"""Small files that would take minutes, or all the memory, to read."""

import bz2
import io
import zipfile

import openpyxl
import pytest

from packwatch.telemetry.errors import BadInput
from tests.logs.logs import as_csv, check_drive, columns, rows_of


def workbook(part, old, new):
    """The drive as a workbook, with one of its parts changed."""
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows_of(columns()):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(changed, "w", 8) as target:
        for name in source.namelist():
            content = source.read(name)
            assert name != part or old in content
            target.writestr(name, content.replace(old, new) if name == part else content)
        if part not in source.namelist():
            target.writestr(part, new)
    return changed.getvalue()


def with_a_cell_in_row(row):
    far = b'<row r="%d"><c r="A%d"><v>1</v></c></row></sheetData>' % (row, row)
    return workbook("xl/worksheets/sheet1.xml", b"</sheetData>", far)


@pytest.mark.parametrize("line", [b"\n", b"\r\n", b",,\n", b"x\n"])
def test_millions_of_empty_lines_are_refused(read, line):
    filler = bz2.compress(line * 500_000, 1) * 12
    with pytest.raises(BadInput, match="blank or too short"):
        read(bz2.compress(as_csv(columns()).encode(), 1) + filler)


def test_the_empty_rows_that_a_spreadsheet_leaves_are_passed_over(read):
    check_drive(read(as_csv(columns()) + ",,,,\n" * 1_000_000))


def test_a_cell_beyond_the_last_row_is_refused(read):
    with pytest.raises(BadInput, match="beyond row 1048576"):
        read(with_a_cell_in_row(2_000_000_000))


def test_a_stray_cell_in_the_last_row_costs_only_itself(read):
    result = read(with_a_cell_in_row(1_048_576))
    assert (len(result.readings), [r.position for r in result.rejected]) == (60, [1_048_576])


@pytest.mark.parametrize(
    ("part", "end", "item"),
    [("xl/styles.xml", b"</cellXfs>", b"<xf/>"), ("xl/sharedStrings.xml", b"</sst>", b"<si/>")],
)
def test_a_huge_table_of_styles_or_empty_texts_is_refused(read, part, end, item):
    with pytest.raises(BadInput, match="XML tags"):
        read(workbook(part, end, item * 1_000_000 + end))
