import datetime as dt
import gzip

import openpyxl
import pytest

from clvspark.decoding import read_text
from clvspark.errors import InputError
from clvspark.io.files.small_files import read_cells

GRID = [["cohort", "mean value"], ["Zürich €", "1,5"], ["two\nlines", "2,5"]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "a").write_bytes("name: Zürich €\n".encode(encoding))
    assert read_text(tmp_path / "a") == "name: Zürich €\n"


@pytest.mark.parametrize("mark", [",", ";", "\t", "|"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_separators(tmp_path, mark, pack):
    lines = [mark.join(f'"{cell}"' if mark in cell or "\n" in cell else cell for cell in row) for row in GRID]
    (tmp_path / "a").write_bytes(pack("\r\n".join(["Counts by year", "", *lines]).encode()))
    assert read_cells(tmp_path / "a") == [["Counts by year", ""], ["", ""], *GRID]


def test_columns_lined_up_with_spaces(tmp_path):
    (tmp_path / "a").write_text(' cohort   customers\n "all of them"  12\n')
    assert read_cells(tmp_path / "a") == [["cohort", "customers"], ["all of them", "12"]]


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.create_sheet("North"), book.create_sheet("South")):
        sheet.append([sheet.title, "b", "c"])
        sheet.append([dt.date(1997, 1, 31), 2.0, 1.234])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="`sheet` to one of: North, South"):
        read_cells(tmp_path / "a.xlsx")
    assert read_cells(tmp_path / "a.xlsx", "south") == [["South", "b", "c"], ["1997-01-31", "2", "1.2340"]]


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="no file at"):
        read_text(tmp_path / "missing")
    with pytest.raises(InputError, match="cannot be read"):
        read_cells(tmp_path)


@pytest.mark.parametrize("content", ["Müller\n".encode() + "Müller".encode("cp1252"), "Москва".encode("cp1251")])
def test_a_code_page_is_not_guessed(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match="line 1 .* set `encoding`"):
        read_text(tmp_path / "a")
    assert read_text(tmp_path / "a", encoding="cp1251") == content.decode("cp1251")
