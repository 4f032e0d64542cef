import datetime
import gzip
import io
import re
import sys
import zipfile

import openpyxl
import pytest

from mico_os.errors import InputError
from mico_os.inputs import read_corpus, read_log, read_queries
from mico_os.inputs.formats import workbook


def saved(*sheets, id_format="General"):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet("Notes") if number else book.active
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"]:
            cell.number_format = id_format
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_sheet_reads_as_it_is_shown(write, notes, pack):
    rows = [
        ["Catalogue"],
        [],
        ["ID", "Title", "price", "added", "sold"],
        [7, '"Säge", 3/4"\n\tpipe', 1.299, datetime.date(2024, 2, 1), True],
        [8, "axe", 9],
    ]
    corpus = read_corpus(write("a.xlsx", pack(saved(rows, [["other"]], id_format="000"))))
    assert [each.source for each in corpus] == [
        {"id": "007", "title": '"Säge", 3/4"\n\tpipe', "price": 1.299, "added": "2024-02-01", "sold": True},
        {"id": "008", "title": "axe", "price": 9},
    ]
    assert "left out 'Notes'" in notes.text


def test_logs(write):
    assert read_log(write("a.xlsx", saved([["query", "sku", "count"], ["saw", 7, 2]]))).links == [
        ("saw", "7", 2, "link")
    ]
    assert read_queries(write("a.xlsx", saved([["red, big"], ["saw"]]))) == ["red, big", "saw"]


def test_the_table_may_stand_behind_a_sheet_of_notes(write):
    assert read_queries(write("a.xlsx", saved([["Exported in May"]], [["query"], ["saw"]]))) == ["saw"]


def test_an_error_names_the_sheets_row(write):
    with pytest.raises(InputError, match=r"a\.xlsx, line 4: the id"):
        read_corpus(write("a.xlsx", saved([["id", "text"], [1, "two\nlines"], [], [None, "saw"]])))


def test_what_cannot_be_read_is_named(write, monkeypatch):
    whole, damaged, other = saved([["id", "text"], [1, "saw"]]), io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(whole)) as source, zipfile.ZipFile(damaged, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name)[: -30 if "sheet1" in name else None])
    with zipfile.ZipFile(other, "w") as archive:
        archive.writestr("a.csv", "id,text")
    for content, message in (
        (whole[:-50], "cannot be read"),
        (damaged.getvalue(), "cannot be read"),
        (other.getvalue(), "unpack it"),
    ):
        with pytest.raises(InputError, match=message):
            read_corpus(write("a.xlsx", content))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=re.escape("pip install '.[xlsx]'")):
        read_corpus(write("a.xlsx", whole))
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read_corpus(write("a.xlsx", whole))


def test_a_formula_with_no_saved_value_draws_a_warning(write, notes):
    rows = [["id", "title", "price"], [1, "saw", 5], [2, "axe", "=C2*2"]]
    read_corpus(write("plain.xlsx", saved(rows[:2])))
    assert "no saved value" not in notes.text
    assert "price" not in list(read_corpus(write("a.xlsx", saved(rows))))[1].source
    assert "formulas such as that in C3 have no saved value" in notes.text
