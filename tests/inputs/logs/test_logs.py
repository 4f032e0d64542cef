import json

import pytest

from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, read_corpus, read_log, read_queries
from mico_os.records import Link
from tests.support.shared_data import data_set


def corpus_of(*ids):
    return read_corpus({"id": key, "text": "x", "ean": f"e{at}"} for at, key in enumerate(ids))


def event(action, doc_id, query_id="q1", **more):
    return {"action_name": action, "query_id": query_id, "event_attributes": {"object": {"object_id": doc_id}}, **more}


@pytest.mark.parametrize(
    ("content", "links"),
    [
        ("query,doc_id\na,1\n a ,1\nb,\n", [("a", "1", 2, "link")]),
        ('Search Term,Product ID,Count\na,1,"1,200"\nb,2,0\n', [("a", "1", 1200, "link")]),
        ("query;doc_id;count\na;1;1.200\nb;2;0\n", [("a", "1", 1200, "link")]),
        ("query;doc_id;grade\na;1;0,5\nb;2;-1\n", [("a", "1", 0.5, "link")]),
        ("query_id,query,product_id,esci_label\n1,a,1,E\n2,b,2,I\n", [("a", "1", 3, "link")]),
        ("query,doc_id,action\na,1,Click\na,1,purchase\nb,,\n", [("a", "1", 1, "click"), ("a", "1", 5, "purchase")]),
        ("query,sku,clicks,purchases\na,1,4,1\nb,2,0,\n", [("a", "1", 4, "click"), ("a", "1", 5, "purchase")]),
        ("id,query,doc_id,title,weight,rating\n9,a,1,x,2 kg,0\n8,b,,y,,\n", [("a", "1", 1, "link")]),
        ('{"query": "a", "doc_ids": [1, "2"]}\n{"query": "b"}', [("a", "1", 1, "link"), ("a", "2", 1, "link")]),
    ],
)
def test_columns(write, content, links):
    log = read_log(write("log.csv", content))
    assert (log.links, log.queries) == (links, ["a", "b"])


def test_named_columns():
    rows = [{"s": {"text": "a"}, "hit": {"nr": 7}, "times": 2, "stars": 3, "kind": "buy", "count": 100}]
    options = ReadOptions(
        query_field="s.text",
        doc_id_field="hit.nr",
        count_field="times",
        grade_field="stars",
        relation_field="kind",
        action_weights={"buy": 10},
    )
    assert read_log(rows, options).links == [Link("a", "7", 60, "buy")]


def test_python_iterables(write):
    assert read_log(iter([("a", 7), ("a", "7"), Link("b", "8", 2, "click")])).links == [
        Link("a", "7", 2),
        Link("b", "8", 2, "click"),
    ]
    assert read_queries(["docs", "a.csv", "docs"]) == ["docs", "a.csv", "docs"]
    assert read_queries([str(write("q.txt", "a\n"))]) == ["a"]
    assert read_log(()).queries == []
    with pytest.raises(InputError, match="absent: no such file"):
        read_log(("absent",))


def test_documents_may_first_appear_late():
    rows = [{"query": "no click", "page": 1}] * 10_000 + [{"query": "a", "doc_id": 1}]
    assert read_log(rows).links == [Link("a", "1")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("q.txt", "red, big\nsaw\n"),
        ("q.txt", "Query\nred, big\nsaw\n"),
        ("q.csv", '"red, big"\nsaw\n'),
        ("q.csv", 'Top searches\n\nquery\n"red, big"\nsaw\n'),
        ("q.csv", "query\nred, big\nsaw\n"),
        ("q.csv", 'query,count,timestamp\n"red, big",3,1\nsaw,1,2\n'),
        ("q.json", '["red, big", "saw"]'),
        ("queries.jsonl", '{"_id": 1, "text": "red, big"}\n{"_id": 2, "text": "saw"}\n'),
        ("queries.tsv", "1\tred, big\n2\tsaw\n"),
    ],
)
def test_queries_alone(write, name, content):
    log = read_log(write(name, content), corpus=corpus_of("1"))
    assert (log.queries, log.links) == (["red, big", "saw"], [])


def test_a_query_that_looks_like_a_header_hides_nothing(write):
    queries = [f"word {number}" for number in range(20)] + ["query, count"]
    assert read_queries(write("q.txt", "\n".join(queries))) == queries


@pytest.mark.parametrize(
    ("name", "content", "message", "options", "links"),
    [
        ("a.csv", "query,artikel\na,1\n", "found 'query', 'artikel'.*--doc-id-field", {"doc_id_field": "artikel"}, 1),
        ("a.csv", "query,country\na,de\n", "--doc-id-field none", {"doc_id_field": "none"}, 0),
        ("a.csv", "suche,doc_id\na,1\n", "found 'suche', 'doc_id'.*--query-field", {"query_field": "suche"}, 1),
        ("a.txt", "a\t1\na\t2\n", "--columns", {"columns": ["query", "doc_id"]}, 2),
        ("a.txt", "a, b\nc, d\ne, f\ng, h\n", "--log-format queries", {"log_format": "queries"}, 0),
    ],
)
def test_what_is_unclear_names_its_flag(write, name, content, message, options, links):
    with pytest.raises(InputError, match=message):
        read_log(write(name, content))
    assert len(read_log(write(name, content), ReadOptions(**options)).links) == links


def test_joining_is_reported_once(notes):
    corpus = corpus_of(7, 8)
    log = read_log([("a", "7"), ("a", "7"), ("b", "9")], corpus=corpus)
    assert (log.links, log.queries, log.rows, log.joined) == ([Link("a", "7", 2)], ["a", "b"], 3, 2)
    assert "2 of 3 log rows joined the corpus" in notes.text
    notes.clear()
    assert read_log(log, corpus=corpus) == log
    assert not notes.text


@pytest.mark.parametrize(
    ("in_corpus", "in_log", "cause"),
    [
        ("7", "7.0", "decimals: the log has '7.0' for '7'"),
        ("007", "7", "leading zeros"),
        ("b07x", "B07X", "case"),
        ("7", "sku-7", "prefix"),
        ("4006381333931", "4.00638E+12", "rounded long ids"),
        ("7", "e0", "--id-field ean"),
        ("7", "99", "other documents"),
    ],
)
def test_a_failed_join_is_explained(notes, in_corpus, in_log, cause):
    corpus = corpus_of(in_corpus, "good")
    with pytest.raises(InputError, match="0 of 1 log rows joined") as error:
        read_log([("a", in_log)], corpus=corpus)
    assert all(part in str(error.value) for part in (cause, repr(in_corpus), repr(in_log)))
    assert read_log([("a", in_log)] * 3 + [("b", "good")], corpus=corpus).joined == 1
    assert notes.records[-1].levelname == "WARNING"
    assert cause in notes.records[-1].message


def test_the_mico_authors_layout(write, tmp_path):
    header = "query, ID, doc, click, purchase\n"
    write("a.csv", header + 'pipe, 007, "3/4\\" pipe, bent", 5, 1\nsaw, 8, old saw, 0, 0\n')
    write("b.csv", header + "saw, 8, saw\\, new, 2, 0")
    write("a.csv.offset_per10.json", "[3, 0]")
    corpus = read_corpus(tmp_path)
    assert [doc.source for doc in corpus] == [{"id": "007", "doc": '3/4" pipe, bent'}, {"id": "8", "doc": "saw, new"}]
    assert read_log(tmp_path, corpus=corpus).links == [
        ("pipe", "007", 1, "impression"),
        ("pipe", "007", 5, "click"),
        ("pipe", "007", 1, "purchase"),
        ("saw", "8", 2, "impression"),
        ("saw", "8", 2, "click"),
    ]


def test_beir_splits_stay_apart(write, tmp_path):
    write("corpus.jsonl", '{"_id": "d", "title": "t", "text": "x"}')
    write("queries.jsonl", '{"_id": "1", "text": "learn"}\n{"_id": "2", "text": "measure"}')
    write("qrels/train.tsv", "query-id\tcorpus-id\tscore\n1\td\t2\n")
    test = write("qrels/test.tsv", "query-id\tcorpus-id\tscore\n2\td\t1\n")
    log = read_log(tmp_path, corpus=read_corpus(tmp_path))
    assert (log.links, log.queries) == ([Link("learn", "d", 2)], ["learn"])
    assert read_queries(test) == read_queries(tmp_path, ReadOptions(beir_split="test")) == ["measure"]
    with pytest.raises(InputError, match=r"no split 'dev'; found 'test', 'train'.*--beir-split"):
        read_log(tmp_path, ReadOptions(beir_split="dev"))


@pytest.mark.parametrize(
    "topics",
    [
        "<top>\n<num> Number: 051\n<title> Topic: oil &amp;\n gas\n\n<desc> Description:\nmore\n</top>\n"
        "<top>\n<num> Number: 052\n<title> unjudged\n</top>\n",
        '<topics><topic number="51" type="a"><query>oil &amp; gas</query></topic></topics>',
        "51\toil & gas\n52\tunjudged\n",
        "qid,query\n51,oil & gas\n",
        '{"query_id": 51, "title": "oil & gas"}',
    ],
)
def test_trec(write, tmp_path, topics):
    qrels = write("qrels.txt", "51 0 FT-1 2\n51\tQ0\tFT-2\t0\n")
    path = write("topics.51-52", topics)
    logs = [read_log(qrels, ReadOptions(topics=path))]
    if 'title"' not in topics:
        logs += [read_log((qrels, path)), read_log(tmp_path)]
    for log in logs:
        assert (log.links, log.queries) == ([Link("oil & gas", "FT-1", 2)], ["oil & gas"])
    with pytest.raises(InputError, match="--topics"):
        read_log(qrels)


UBI = [
    event("click", 7),
    event("purchase", "7"),
    event("brand_filter", "acme"),
    event("bookmark", "8", "q9", user_query="saw"),
    {"action_name": "page_exit", "query_id": "q1", "event_attributes": None},
    {"query_id": "q1", "user_query": "drill", "query": '{"match": {}}', "query_response_hit_ids": ["7"]},
    {"query_id": "q2", "user_query": "nothing found"},
]
UBI_LINKS = {("drill", "7", 1, "click"), ("drill", "7", 5, "purchase"), ("drill", "7", 0.1, "impression")}


def test_ubi_from_objects_and_files(write):
    events, queries = write("events.json", json.dumps(UBI[:5])), write("queries.json", json.dumps(UBI[5:]))
    for source in (iter(UBI), UBI[::-1], (events, queries), [{"_id": "x", "_source": row} for row in UBI]):
        log = read_log(source)
        assert set(log.links) == UBI_LINKS | {("saw", "8", 1, "bookmark")}
        assert sorted(log.queries) == ["drill", "nothing found", "saw"]


def test_ubi_action_weights():
    log = read_log(UBI, ReadOptions(action_weights={"Purchase": 20, "impression": 0, "bookmark": 0}))
    assert log.links == [("drill", "7", 1, "click"), ("drill", "7", 20, "purchase")]


def test_ubi_explains_what_is_missing():
    with pytest.raises(InputError, match="add ubi_queries"):
        read_log(UBI[:2])
    with pytest.raises(InputError, match="object_id_field"):
        read_log(UBI, corpus=corpus_of("drill-one"))


def test_the_real_ubi_sample():
    [path] = data_set("ubi").iterdir()
    records = [json.loads(line) for line in path.read_text().splitlines()[1::2]]
    clicks = [row for row in records if row.get("action_name") == "click" and row.get("user_query")]
    expected = {(" ".join(row["user_query"].split()), row["event_attributes"]["object"]["object_id"]) for row in clicks}
    found = {link[:2] for link in read_log(path).links if link.relation == "click"}
    # A few more clicks carry no text of their own, and find it by query_id.
    assert len(expected) > 100
    assert expected <= found
    assert len(found - expected) <= 8


def test_judged_pairs_keep_their_grades_and_clicks_become_grades(write):
    judged = write("judged.csv", "query,doc_id,grade\nsaw,1,3\nsaw,2,3\nsaw,2,0\nsaw,2,\nsaw,3,0\ndrill,3,0\n")
    assert read_log(judged).judgments() == {"saw": {"1": 3, "2": 1.5}}
    rows = "saw,1,click,1\nsaw,2,click,2\nsaw,2,purchase,1\nsaw,3,impression,90\ndrill,3,impression,1\n"
    clicked = write("clicked.csv", f"query,doc_id,action,count\n{rows}")
    assert read_log(clicked).judgments() == {"saw": {"1": 1, "2": 3}}


@pytest.mark.parametrize("topics", ["q1\tsaw\nq2\taxe\n", '{"q1": "saw", "q2": "axe"}'])
def test_qrels_keyed_by_id(write, topics):
    qrels = write("qrels.json", '{"q1": {"7": 2, "8": 0, "9": null}, "q2": {"8": "1"}}')
    log = read_log(qrels, ReadOptions(topics=write("topics", topics)))
    assert log.judgments() == {"saw": {"7": 2}, "axe": {"8": 1}}
    with pytest.raises(InputError, match="give --topics"):
        read_log(qrels)


def test_two_lines_with_columns_are_not_taken_as_queries_in_silence(write, notes):
    with pytest.raises(InputError, match="--columns"):
        read_log(write("log.txt", "drill,A7\nsaw,B8\n"))
    assert read_log(write("log.txt", "drill, cordless\nsaw, hand\n")).queries == ["drill, cordless", "saw, hand"]
    assert "each whole line is read as a query" in notes.text
