import json

import pytest

from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, read_corpus


def column(write, cells, delimiter="\t", **options):
    rows = [("id", "text", "value"), *((str(number), "x", cell) for number, cell in enumerate(cells))]
    corpus = read_corpus(write("a.csv", "\n".join(map(delimiter.join, rows))), ReadOptions(**options))
    return corpus, corpus.field_types["value"], [document.source.get("value") for document in corpus]


@pytest.mark.parametrize(
    ("cells", "kind", "values"),
    [
        (["1", "-20", "", "0"], "long", [1, -20, None, 0]),
        (["1", "2.5", "1.5e3", "1E+3", ".5"], "double", [1, 2.5, 1500, 1000, 0.5]),
        (["1,234.5", "1,200"], "double", [1234.5, 1200]),
        (["1.234,5", "1.200", "12,5"], "double", [1234.5, 1200, 12.5]),
        (["1\xa0234,5", "１２"], "double", [1234.5, 12]),
        (["1,234,567", "1,200"], "long", [1234567, 1200]),
        (["1.234", "0.125"], "double", [1.234, 0.125]),
        (["$1.50", "-$2"], "double", [1.5, -2]),
        (["TRUE", "false"], "boolean", [True, False]),
        (["2024-02-01", "2024/3/5"], "date", ["2024-02-01", "2024-03-05"]),
        (["01/02/2024", "31/01/24"], "date", ["2024-02-01", "2024-01-31"]),
        (["1/2/2024", "1/31/2024 1:05 PM"], "date", ["2024-01-02", "2024-01-31T13:05:00"]),
        (["01.02.2024"], "date", ["2024-02-01"]),
        (["1 Feb 2024", "March 5, 2024", "5-Sep-99"], "date", ["2024-02-01", "2024-03-05", "1999-09-05"]),
        (
            ["2024-02-01 09:30:00.5+01", "2024-02-01 09:30 UTC"],
            "date",
            ["2024-02-01T09:30:00.5+01", "2024-02-01T09:30:00Z"],
        ),
    ],
)
def test_cells_become_values(write, cells, kind, values):
    corpus, *found = column(write, cells)
    assert found == [kind, values]
    assert not corpus.lenient_fields


@pytest.mark.parametrize(
    "cells",
    [
        ["007", "12", "13"],
        ["1234567890123456789012", "1"],
        ["+4915112345678"],
        ["NA", "null"],
        ["12E3", "45E6"],
        ["1.2.3", "1.10.2"],
        ["$5", "€5"],
        ["10²"],
        ["2024-02-30"],
    ],
)
def test_what_is_not_a_quantity_stays_text(write, cells):
    assert column(write, cells)[1:] == ("keyword", cells)


def test_a_few_odd_cells_make_a_column_lenient(write, notes):
    cells = ["n/a", "#DIV/0!", "on request", *map(str, range(20))]
    corpus, kind, values = column(write, cells)
    assert (kind, values, corpus.lenient_fields) == ("long", [*cells[:3], *range(20)], {"value"})
    assert "line 2: 'n/a' is not a number; column 'value' has 3 cells" in notes.text


def test_units_are_kept_and_reported(write, notes):
    assert column(write, ["12 kg", "3 kg"])[1:] == ("keyword", ["12 kg", "3 kg"])
    assert "kept as text" in notes.text


def test_the_last_cell_counts_too(write):
    assert column(write, ["1"] * 20_000 + ["2.5"])[1] == "double"
    assert column(write, ["1"] * 20_000 + ["007"])[2][0] == "1"


@pytest.mark.parametrize(
    ("cell", "flag", "settled"),
    [
        ("1,234", "decimal_mark", {".": 1234, ",": 1.234}),
        ("1.234", "decimal_mark", {".": 1.234, ",": 1234}),
        ("01/02/2024", "date_order", {"dmy": "2024-02-01", "mdy": "2024-01-02"}),
    ],
)
def test_ambiguous_cells_need_a_flag(write, cell, flag, settled):
    with pytest.raises(InputError, match=f"line 2: '{cell}' in column 'value' .*--{flag.replace('_', '-')}"):
        column(write, [cell], ";")
    for choice, value in settled.items():
        assert column(write, [cell], ";", **{flag: choice})[2] == [value]


def test_another_column_settles_it(write):
    [document] = read_corpus(write("a.csv", "id;text;price;stock;from;to\n1;x;2,5;1.200;01/02/2024;31/12/2024\n"))
    assert (document.source["stock"], document.source["from"]) == (1200, "2024-02-01")


def test_headers_become_names_that_the_engine_takes(write):
    [document] = read_corpus(write("a.csv", ",id,text,Art No.,price,price.net,_index\nr,1,x,a,2,3,old\n"))
    assert document.source == {"column_1": "r", "id": "1", "text": "x", "Art No": "a", "price": 2, "price_net": 3}


@pytest.mark.parametrize(
    ("values", "types"),
    [
        ([1, 2.5, None], {"a": "double"}),
        ([[1, 2], []], {"a": "long"}),
        ([1] * 9 + ["x"], {"a": "long"}),
        ([1] * 8 + ["x"] * 2, {"a": "keyword"}),
        ([1, 2**63], {"a": "keyword"}),
        (["12", "13"], {"a": "keyword"}),
        ([True], {"a": "boolean"}),
        (["2024-02-01", "2024-02-01T10:00:00Z"], {"a": "date"}),
        (["2024-02-01 10:00:00"], {"a": "keyword"}),
        ([{"b": 1}, [{"b": 2}], "x"], {"a.b": "long"}),
        ([{"b": 1}, "x", "y"], {"a": "keyword"}),
        ([{"": 1, "b.": 2}, None], {}),
    ],
)
def test_json_fields_take_the_kind_of_most_values(values, types):
    corpus = read_corpus((str(number), {"text": "x", "a": value}) for number, value in enumerate(values))
    assert corpus.field_types == types


def test_a_dotted_key_does_not_clash_with_its_parent():
    rows = [{"id": 1, "text": "x", "a": 1}, {"id": 2, "text": "x", "a.b": 1}, {"id": 3, "text": "x", "a.b": 1}]
    assert read_corpus(rows).field_types == {"id": "keyword", "a.b": "long"}


def test_numbers_in_quotes_are_reported(notes):
    read_corpus([{"id": 1, "text": "x", "price": "12.50", "zip": "12345"}])
    assert "'price' holds text" in notes.text
    assert "zip" not in notes.text


@pytest.mark.parametrize("numbers", [[3, -4], [-0.25, 1e-07, 2] * 100])
@pytest.mark.parametrize("spelling", [json.dumps, lambda each: str(each).replace(",", "")])
def test_a_cell_with_a_list_of_numbers_reads_as_in_json(write, notes, numbers, spelling):
    rows = [{"id": str(key), "text": "hand saw", "embedding": [key, *numbers]} for key in range(3)]
    table = "id,text,embedding\n" + "".join(f'{row["id"]},hand saw,"{spelling(row["embedding"])}"\n' for row in rows)
    with read_corpus(write("docs.csv", table)) as found, read_corpus(rows) as expected:
        assert (list(found), found.field_types) == (list(expected), expected.field_types)
    assert "WARNING" not in notes.text
