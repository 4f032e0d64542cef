import dataclasses
import gzip
import json
import tracemalloc

import pytest

from mico_os.errors import InputError, UsageError
from mico_os.inputs import ReadOptions, read_corpus, read_log, read_queries
from mico_os.inputs.limits import MAX_DEPTH, MAX_RECORD_CHARACTERS
from mico_os.records import MAX_QUERY_CHARACTERS

FIRST, LAST = '{"id": 1, "text": "a"}\n', '{"id": 3, "text": "c"}\n'
BULK = '{"index": {"_id": 1}}\n{"text": "a"}\n%s\n{"index": {"_id": 3}}\n{"text": "c"}\n'


def nested(depth):
    return '{"id": 2, "text": "b", "x": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}\n"


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("a.jsonl", FIRST + '\n{"id": 2, "text": \n' + LAST, 3, "not valid JSON"),
        ("a.jsonl", '{"id": 2, "text": "b\n' + FIRST + LAST, 1, "not valid JSON"),
        ("a.jsonl", FIRST + '{"text": "b"}\n' + LAST, 2, "no 'id'"),
        ("a.jsonl", FIRST + '{"id": [2], "text": "b"}\n' + LAST, 2, "not text or a number"),
        ("a.jsonl", FIRST + "7\n" + LAST, 2, "must be an object"),
        ("a.jsonl", FIRST + nested(MAX_DEPTH + 1) + LAST, 2, "nested deeper"),
        ("a.jsonl", FIRST + nested(100_000) + LAST, 2, "nested deeper"),
        ("a.json", f'[\n{FIRST},\n{{"id": "",\n"text": "b"}},\n{LAST}]', 4, "the id is empty"),
        ("a.ndjson", BULK % '{"index": {"_id": 2}}\n{"text": ', 4, "not valid JSON"),
        ("a.ndjson", BULK % '{"index": {"_id": 2}}', 3, "no document follows"),
        ("a.ndjson", BULK % '{"delete": {"_id": 2}}', 3, "bulk delete"),
        ("a.ndjson", BULK % '{"update": {"_id": 2}}\n{"doc": {}}', 4, "only part"),
        ("a.csv", 'id,text\n1,"two\nlines"\n2,b,extra\n3,c\n', 4, "3 cells, but the header has 2"),
        ("a.csv", "Title\n\nid,text\n1,a\n2\n3,c\n", 5, "1 cell,"),
        ("a.csv", 'id,text\n1,a\n2,"open\n3,c\n', 3, "not properly closed"),
        ("a.csv", 'id,text\n1,a\n2,"open\n3,"c"\n', 3, "not properly closed"),
        ("a.tsv", "id\ttext\r\n1\ta\r\n\tb\r\n3\tc\r\n", 3, "is empty"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_row_stops_the_run_or_is_set_aside(write, tmp_path, notes, name, content, line, cause):
    path, aside = write(name, content), tmp_path / "bad"
    with pytest.raises(InputError, match=f"{name}, line {line}: .*{cause}.*--skip-bad"):
        read_corpus(path)
    assert list(read_corpus(path, ReadOptions(skip_bad=aside)).ids()) == ["1", "3"]
    [entry] = map(json.loads, aside.read_text().splitlines())
    assert (entry["file"], entry["line"]) == (str(path), line)
    assert entry["row"]
    assert "skipped 1 bad row" in notes.text


@pytest.mark.parametrize(
    ("header", "row", "bad"),
    [("id,text\n", "{0},word\n", "x,y,z\n"), ("", FIRST.replace("{", "{{").replace("}", "}}"), "{\n")],
)
def test_lines_are_counted_across_blocks(write, header, row, bad):
    content = header + "".join(map(row.format, range(30_000))) + bad
    with pytest.raises(InputError, match=f"line {content.count(chr(10))}:"):
        read_corpus(write("a", content.replace("\n", "\r\n")))


def test_documents_and_log_share_the_file_of_bad_rows(write):
    aside = write("bad.jsonl", '{"file": "an earlier run"}\n')
    options = ReadOptions(skip_bad=aside)
    corpus = read_corpus(write("docs.csv", "id,text\n1,a\n,b\n"), options)
    log = write("log.csv", "query,doc_id,count\na,1,many\nb,1,2\n")
    assert read_log(log, dataclasses.replace(options, beir_split="test"), corpus=corpus).queries == ["b"]
    assert [json.loads(line)["line"] for line in aside.read_text().splitlines()] == [3, 2]


def test_bad_rows_never_overwrite_other_files(write):
    path = write("docs.csv", "id,text\n1,a\n,b\n")
    with pytest.raises(UsageError, match="something other than bad rows"):
        read_corpus(path, ReadOptions(skip_bad=path))
    assert path.read_text() == "id,text\n1,a\n,b\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", f"[{FIRST},{LAST}", "not closed"),
        ("a.json", f'[{FIRST},{{"id": }}]', "line 2: not valid JSON"),
        ("a.json", "[" * 100_000, "nested deeper"),
        ("a.jsonl.gz", gzip.compress(FIRST.encode() * 100, mtime=0)[:-12], "damaged or cut short"),
        ("a.parquet", b"PAR1\0 cut", "cannot be read as Parquet"),
        ("a.csv", bytes(range(256)) * 10, "binary file"),
        ("a.csv", "id,text\n1,a\n".encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_damaged_file_is_refused_even_when_skipping(write, tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_corpus(write(name, content), ReadOptions(skip_bad=tmp_path / "bad"))


def test_limits_are_not_reached_early(write):
    assert len(read_corpus(write("a.jsonl", nested(MAX_DEPTH)))) == 1
    query = "x" * MAX_QUERY_CHARACTERS
    assert read_queries(write("q.txt", query)) == [query]
    with pytest.raises(InputError, match=r"line 2: .*the limit is 20,000"):
        read_queries(write("q.txt", f"a\n{query}x"))


def test_a_dictionary_that_holds_itself_is_refused():
    row = {"id": 1, "text": "a"}
    row["self"] = row
    with pytest.raises(InputError, match="item 1: the record is nested deeper"):
        read_corpus([row])


@pytest.mark.parametrize(
    ("read", "start", "filler"),
    [
        (read_corpus, '{"id": 1, "text": "', "x"),
        (read_corpus, '[\n{"id": 1, "text": "', "x"),
        (read_corpus, "id,text\n1,", "x"),
        (read_corpus, 'id,text\n1,"', "x" * 999 + "\n"),
        (read_log, "", "x"),
        (read_log, "<top>\n", "x" * 999 + "\n"),
    ],
    ids=["json lines", "array", "cell", "open quote", "query", "topic"],
)
def test_an_endless_compressed_record_is_refused_in_bounded_memory(write, read, start, filler):
    megabyte = gzip.compress(filler.encode() * (1_000_000 // len(filler)), mtime=0)
    path = write("a.gz", gzip.compress(start.encode(), mtime=0) + megabyte * 2000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line \d: .*limit of 32,000,000"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 5 * MAX_RECORD_CHARACTERS
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"date_order": "ymd"},
        {"text_fields": ["title^0"]},
        {"text_fields": ["a", "a^2"]},
        {"action_weights": {"click": -1}},
        {"skip_bad": True},
    ],
)
def test_wrong_options(options):
    with pytest.raises(UsageError):
        ReadOptions(**options)
