"""Documents as shops and databases export them."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.errors import InputError
from mico_os.inputs import Layout, ReadOptions, read_corpus
from mico_os.records import TextField

ROWS = [{"id": "7", "title": "saw"}, {"id": "8", "title": "axe"}]
SHOP = (
    "Handle,Title,Body (HTML),SKU,Variant Price\n"
    'saw,Hand saw,"<p>Fine <b>t</b>eeth</p><p>caf&eacute;</p><style>p {color: red}</style>",S-1,12.50\n'
    "saw,,,S-2,14.00\n"
    "saw,,,,\n"
    'axe,Axe,"<a href=""/steel"">Forged</a> < 2 kg",A-1,30.00\n'
)


def test_a_shop_export_gives_one_document_a_product(write, notes):
    saw, axe = read_corpus(write("a.csv", SHOP))
    assert (saw.id, saw.texts, axe.texts) == ("saw", ("Hand saw", "Fine teeth café"), ("Axe", "Forged < 2 kg"))
    assert (saw.source["Variant Price"], saw.source["sku"], axe.source["sku"]) == ([12.5, 14], ["S-1", "S-2"], "A-1")
    assert axe.source["Body (HTML)"] == '<a href="/steel">Forged</a> < 2 kg'
    assert "WARNING" not in notes.text


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.integers(1, 900), min_size=1, max_size=4))
def test_a_products_rows_stay_together_across_blocks(tmp_path_factory, sizes):
    rows = (f"{key},{'' if at else 'saw'},{at}\n" for key, size in enumerate(sizes) for at in range(size))
    path = tmp_path_factory.getbasetemp() / "variants.csv"
    path.write_text("id,title,size\n" + "".join(rows))
    expected = [(("saw",), list(range(size)) if size > 1 else 0) for size in sizes]
    assert [(each.texts, each.source["size"]) for each in read_corpus(path)] == expected


@pytest.mark.parametrize(
    ("content", "text"),
    [
        ("sku,store_view_code,name,price\n1,,saw,5\n1,de,Säge,6\n", "saw\nSäge"),
        ("product_id,variant_id,title,price\n1,11,saw,5\n1,12,saw,6\n", "saw"),
    ],
)
def test_a_row_that_names_a_variant_joins_its_product(write, content, text):
    [document] = read_corpus(write("a.csv", content))
    assert (document.texts, document.source["price"]) == ((text,), [5, 6])


def test_a_row_with_its_own_text_still_replaces_the_one_above(write):
    [document] = read_corpus(write("a.csv", "id,title,price\n1,saw,5\n1,saw,6\n"))
    assert document.source["price"] == 6


def test_a_write_reads_html_only_in_the_fields_that_its_index_does():
    rows = [{"id": 1, "text": "<p>saw</p>"}]
    for fields, text in (((), "<p>saw</p>"), (["text"], "saw"), (None, "saw")):
        [document] = read_corpus(rows, like=Layout("id", (TextField("text"),), html_fields=fields))
        assert (document.texts, document.source) == ((text,), rows[0])


@pytest.mark.parametrize(
    "value",
    [
        {"id": "export-1", "title": "Spring", "products": ROWS},
        {"name": "Spring", "errors": [{"code": 1}], "tools": ROWS},
        {"responseHeader": {"params": {"q": "*"}}, "response": {"docs": ROWS}, "highlighting": {"7": {}, "8": {}}},
        {"meta": {"paging": {"next": 2}}, "tools": ROWS},
        {"saw": ROWS[0] | {"images": [{"id": 1}]}, "axe": ROWS[1]},
        {"data": {"products": {"edges": [{"node": row} for row in ROWS]}}},
        {row["id"]: row for row in ROWS},
        {"tools": {row["id"]: {"title": row["title"]} for row in ROWS}},
        {row["id"]: {"title": row["title"], "images": [{"id": 1}]} for row in ROWS},
        {"id": {"0": "7", "1": "8"}, "title": {"0": "saw", "1": "axe"}},
    ],
)
def test_records_inside_an_object(write, value):
    assert [each[:2] for each in read_corpus(write("a.json", json.dumps(value)))] == [("7", ("saw",)), ("8", ("axe",))]


def test_a_lone_document_keeps_its_lists(write, notes):
    assert list(read_corpus(write("a.json", json.dumps({"id": 1, "title": "a", "variants": ROWS}))).ids()) == ["1"]
    assert "'variants'" in notes.text
    order = write("b.json", json.dumps({"id": 1, "title": "a", "items": ROWS}))
    assert list(read_corpus(order, like=Layout("id", (TextField("title"),), changes="replace")).ids()) == ["1"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"tools": ROWS, "brands": ROWS}), "several lists of records: 'tools', 'brands'"),
        ('<?xml version="1.0"?>\n<rss/>', "XML is not read"),
        ('<add>\n <doc><field name="id">1</field></doc></add>', "XML is not read"),
        ("id\ttitle\tcost\n1\tsaw\t1.299 €\n2\taxe\t899 €\n", "line 2: .*--decimal-mark"),
        ("id,title,Price\n1,saw,1.299\n2,axe,899\n", "line 2: .*--decimal-mark"),
    ],
)
def test_what_cannot_be_read_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_corpus(write("export", content))


@pytest.mark.parametrize("indent", [None, 1])
def test_mongoexport(write, indent):
    row = {
        "_id": {"$oid": "65b1"},
        "title": "$5 saw",
        "stock": [{"$numberInt": "5"}, {"$numberLong": "6"}],
        "price": {"$numberDecimal": "1.50"},
        "ratio": {"$numberDouble": "NaN"},
        "seen": [{"$date": {"$numberLong": "86400000"}}, {"$date": "2024-01-31T09:30:00Z"}],
    }
    corpus = read_corpus(write("a.json", json.dumps(row, indent=indent)))
    seen = ["1970-01-02T00:00:00Z", "2024-01-31T09:30:00Z"]
    source = {"title": "$5 saw", "stock": [5, 6], "price": 1.5, "ratio": None, "seen": seen}
    assert list(corpus) == [("65b1", ("$5 saw",), source, b"")]
    assert corpus.field_types == {"stock": "long", "price": "double", "seen": "date"}


@pytest.mark.parametrize(
    "name", ["title_en", "title.de", "Name (pt-BR)", "body_html", "descriptionHtml", "name_txt_en"]
)
def test_a_usual_name_with_a_language_or_a_form_is_searched(name):
    corpus = read_corpus([{"id": 1, "summary": "saw", name: "Säge", "title_id": "a", "content_type": "b"}])
    assert {field.name for field in corpus.text_fields} == {"summary", name}


def test_a_variant_of_a_name_neither_hides_nor_repeats_other_text():
    for row, names in (
        ({"title_en": "saw", "plot": "cuts wood"}, ["plot", "title_en"]),
        ({"body": "saw", "body_html": "<p>saw</p>"}, ["body"]),
    ):
        assert [field.name for field in read_corpus([{"id": 1} | row]).text_fields] == names


def test_prose_that_is_not_searched_is_named(notes):
    rows = [{"id": n, "title": "saw", "plot": f"cuts {n} kinds of wood", "maker": "Acme and Sons"} for n in range(4)]
    read_corpus(rows, ReadOptions(text_fields=["title"]))
    assert "WARNING" not in notes.text
    read_corpus(rows)
    assert "the prose in 'plot' is not searched; --text-field" in notes.text


@pytest.mark.parametrize(
    "cells",
    [
        ["1299.50 USD", "9 USD"],
        ["EUR 1.299,50", "EUR 9"],
        ["CHF 1'299.50", "CHF 9"],
        ["1 299,50 kr", "9,- kr"],
        ["$1299.5", "$9.000E+00"],
    ],
)
def test_prices_with_a_currency(write, cells):
    rows = "".join(f"{at}\tsaw\t{cell}\n" for at, cell in enumerate(cells))
    assert [each.source["cost"] for each in read_corpus(write("a.tsv", "id\ttitle\tcost\n" + rows))] == [1299.5, 9]


def test_a_table_at_the_limit_of_columns(write):
    names = [f"c{number}" for number in range(9998)]
    corpus = read_corpus(write("a.csv", ",".join(["id", "title", *names]) + "\n1,saw" + ",5" * len(names)))
    assert corpus.field_types == {"id": "keyword"} | dict.fromkeys(names, "long")
