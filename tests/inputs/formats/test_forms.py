"""The same documents and the same log, saved in the ways that people save them."""

import bz2
import csv
import gzip
import io
import json
import lzma
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, read_corpus, read_log, read_queries
from mico_os.records import Document, Link

DOCS = [
    {"id": "007", "title": "Café drill", "text": "cordless, „groß“", "price": 1234.5},
    {"id": "8", "title": "NA", "text": '3/4" pipe', "price": 2.25},
    {"id": "null", "title": "Säge", "text": "plain; saw", "price": 10.75},
]
PAIRS = [
    {"query": "café drill", "doc_id": "007", "count": 3},
    {"query": '3/4" pipe, bent', "doc_id": "8", "count": 1},
    {"query": "null", "doc_id": "null", "count": 2},
]


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([list(rows[0]), *(r.values() for r in rows)])
    return text.getvalue()


def as_tsv(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in [rows[0], *(row.values() for row in rows)])


def as_lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


def with_header(change):
    return lambda text: change(text.partition("\n")[0]) + "\n" + text.partition("\n")[2]


ANY_TEXT = {
    "clean": str,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "stray byte": lambda text: text.encode().replace("é".encode(), b"\xe9"),
    "loose accents": lambda text: unicodedata.normalize("NFD", text),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "crcrlf": lambda text: text.replace("\n", "\r\r\n"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "code fence": lambda text: f"```\n{text}```\n",
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
WRITERS = {
    "a.csv": as_csv,
    "a.tsv": as_tsv,
    "a.jsonl": as_lines,
    "a.json": lambda rows: json.dumps(rows, ensure_ascii=False, indent=1) + "\n",
}
TABLES = {
    "semicolons": lambda rows: as_csv(rows, delimiter=";"),
    "quoted tabs": lambda rows: as_csv(rows, delimiter="\t"),
    "bars": lambda rows: as_csv(rows, delimiter="|"),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "all quoted tabs": lambda rows: as_csv(rows, delimiter="\t", quoting=csv.QUOTE_ALL),
    "spaces around cells": lambda rows: as_csv(rows, delimiter="|", quoting=csv.QUOTE_ALL).replace("|", " , "),
    "sep line": lambda rows: "sep=;\n" + as_csv(rows, delimiter=";"),
    "title": lambda rows: "Export of 3 May, all shops\n\n" + as_csv(rows),
    "padded title": lambda rows: "Export,,\nName,Shop\n,,\n" + as_csv(rows),
    "title and sep line": lambda rows: "sep=\t\nExport\n" + as_tsv(rows),
    "empty rows": lambda rows: as_csv(rows).replace("\n", "\n,,\n"),
    "trailing separator": lambda rows: as_csv(rows).replace("\n", ",\n"),
    "spaces in header": lambda rows: with_header(lambda line: line.replace(",", " , "))(as_csv(rows)),
    "capitals": lambda rows: with_header(lambda line: line.upper().replace("PRICE", "price"))(as_csv(rows)),
    "totals": lambda rows: as_csv(rows) + "Total" + "," * (len(rows[0]) - 1) + "6\n",
    "joined with cat": lambda rows: "\ufeff" + as_csv(rows[:1]) + "\ufeff" + as_csv(rows[1:]),
}


def check(write, name, content_of):
    corpus = read_corpus(write(f"docs/{name}", content_of(DOCS)))
    assert list(corpus) == [Document(row["id"], (row["title"], row["text"]), row) for row in DOCS]
    assert corpus.field_types == {"id": "keyword", "price": "double"}
    log = read_log(write(f"log/{name}", content_of(PAIRS)), corpus=corpus)
    assert log.links == [Link(*row.values()) for row in PAIRS]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("form", ANY_TEXT)
def test_text_forms(write, name, form):
    check(write, name, lambda rows: ANY_TEXT[form](WRITERS[name](rows)))


@pytest.mark.parametrize("name", ["a.csv", "a.txt"])
@pytest.mark.parametrize("form", TABLES)
def test_table_forms(write, name, form):
    check(write, name, TABLES[form])


@pytest.mark.parametrize("name", WRITERS)
def test_content_shows_the_format(write, name):
    check(write, "export", WRITERS[name])


@pytest.mark.parametrize("form", [form for form in ANY_TEXT if form != "code fence"])
def test_query_lists(write, form):
    queries = ["café drill", '3/4" pipe, bent', "#hashtag", "search", '"exact phrase"', "café drill", "007"]
    assert read_queries(write("q.txt", ANY_TEXT[form]("\n".join(queries) + "\n"))) == queries


@pytest.mark.parametrize("name", WRITERS)
def test_first_latin_1_byte_comes_late(write, name):
    rows = [{"id": str(number), "text": "plain words." * 10} for number in range(5000)]
    rows.append({"id": "last", "text": "crème brûlée à l'Öl, 20 °C, ½"})
    assert [doc.source for doc in read_corpus(write(name, WRITERS[name](rows).encode("latin-1")))] == rows


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_very_long_cells_and_characters_across_reads(write, name, encoding):
    rows = [{"id": str(number), "text": 'é語🙂, "x" ' * 100_000 + "end"} for number in range(2)]
    content = WRITERS[name](rows).replace("\n", "\r\n").encode(encoding)
    assert [doc.source for doc in read_corpus(write(name, content))] == rows


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "дрель ударная"),
        ("gbk", "无线电钻"),
        ("cp932", "電動ドリル"),
        ("cp949", "전동 드릴"),
        ("cp1250", "młotek"),
    ],
)
def test_other_code_pages_need_the_flag(write, encoding, text):
    path = write("a.csv", f"id,text\n1,plain\n2,{text}\n".encode(encoding))
    with pytest.raises(InputError, match=r"a\.csv, line 3: .*--encoding"):
        read_corpus(path)
    options = ReadOptions(encoding=encoding)
    assert [doc.texts for doc in read_corpus(path, options)] == [("plain",), (text,)]
    assert read_queries(write("unicode.txt", text), options) == [text]


@pytest.mark.parametrize(
    "queries",
    [
        ['"unclosed', "plain", 'pipe 5"'],
        ['"a" and b', '"exact phrase"', '3/4" pipe'],
        ['"exact phrase"', "plain"],
        ["plain"] * 30_000 + ['"late', "between", 'quote"'],
    ],
)
def test_quotes_are_text_in_an_unquoted_tsv(write, queries):
    rows = [{"query": query, "doc_id": f"d{number}"} for number, query in enumerate(queries)]
    assert read_log(write("a.tsv", as_tsv(rows))).links == [Link(*row.values()) for row in rows]


@pytest.mark.parametrize("text", ["café ÄÖÜäöüß", "çà", "«\xa0été\xa0»", "Þórður", "ação", "“5 €” – ½", "10 m² µm"])
def test_western_text_is_not_taken_for_another_code_page(write, text):
    assert next(iter(read_corpus(write("a.csv", f"id,text\n1,{text}".encode("cp1252"))))).texts == (text,)


def test_quoting_flag_settles_it(write):
    path = write("a.tsv", 'id\ttext\n1\t"red"\n')
    assert next(iter(read_corpus(path, ReadOptions(quoting="double")))).texts == ("red",)
    assert next(iter(read_corpus(path, ReadOptions(quoting="none")))).texts == ('"red"',)


def test_a_product_called_total_is_kept_unless_it_looks_like_a_sum(write):
    corpus = read_corpus(write("a.csv", "name,id,price\nTotal,1,\nTotal,2,3\n"))
    assert list(corpus.ids()) == ["1", "2"]


CELLS = st.text("ab é\",;\t\n|\\'", max_size=8).map(lambda text: f"x{text}x")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=5), st.sampled_from(",;\t"), st.sampled_from([0, 1]))
def test_whatever_the_csv_module_writes_comes_back(tmp_path_factory, cells, delimiter, quoting):
    rows = [{"id": str(number), "title": title, "text": text} for number, (title, text) in enumerate(cells)]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(as_csv(rows, delimiter=delimiter, quoting=quoting).encode())
    assert [doc.source for doc in read_corpus(path)] == rows


@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.sampled_from(list(WRITERS)),
    st.lists(
        st.tuples(st.integers(0, 300), st.integers(0, 6), st.sampled_from([*b'"\n,\t{}[]:\\\0\xff 7'])), max_size=4
    ),
)
def test_damage_gives_a_result_or_an_input_error(tmp_path_factory, name, edits):
    for rows, read in ((DOCS, read_corpus), (PAIRS, read_log)):
        data = bytearray(WRITERS[name](rows).encode())
        for at, length, byte in edits:
            data[at % len(data) : at % len(data) + length] = [byte]
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(data)
        try:
            read(path)
        except InputError as error:
            assert name in str(error)
            assert "\n" not in str(error)
