"""Logs as analytics and judgement tools export them. Each is read right, or the run names the cause."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, read_corpus, read_log, read_queries

PAIRS = [("saw", "7"), ("hose", "3")]
GRADED = [("saw", "7", 3), ("hose", "3", 2)]
COMMENTS = "# ------\n# Searches, by term\n#\n" + "# All users\n" * 9


def warnings(notes):
    return " ".join(record.message for record in notes.records if record.levelname == "WARNING")


@pytest.mark.parametrize(
    "content",
    [
        "id,query,clicked_product_id\n1,saw,7\n2,hose,3\n",
        "id,query,resultId\n91,saw,7\n17,hose,3\n",
        "query,id,product\nsaw,1,7\nhose,2,3\n",
        "query,id\nsaw,7\nhose,3\nsaw,7\n",
        ",query,doc_id\n0,saw,7\n1,hose,3\n",
        "Unnamed: 0,query,doc_id,user_id,position\n0,saw,7,5,1\n1,hose,3,5,2\n",
        "query,doc_id,wasClicked\nsaw,7,true\nsaw,8,false\nhose,3,true\n",
        "query,doc_id,num_clicks\nsaw,7,4\nsaw,8,0\nhose,3,1\n",
        COMMENTS + "Search term,Item ID,Event count\n,,5,Grand total\nsaw,7,4\nhose,3,1\n",
        "query_id,user_query,result_id,user_clicked\n1,saw,7,1\n1,saw,8,0\n2,hose,3,1\n",
        '{"query": "saw", "id": 7, "filters": [{"id": "red"}]}\n{"query": "hose", "id": 3}\n'
        '{"query": "saw", "id": 7}\n',
        "#,query,doc_id\n1,saw,7\n2,hose,3\n",
        '{"_id": {"$oid": "a1"}, "query": "saw", "sku": {"$numberInt": "7"}}\n{"query": "hose", "sku": 3}',
        '{"count": 2, "rows": [{"query": "saw", "doc_id": 7}, {"query": "hose", "doc_id": 3}]}',
        '{"query": "saw", "results": [{"id": 7, "clicked": true}, {"id": 8}]}\n'
        '{"query": "hose", "results": [{"id": 3, "clicked": true}]}',
    ],
)
def test_the_right_pairs_with_no_warning(write, notes, content):
    assert [link[:2] for link in read_log(write("log.csv", content)).links] == PAIRS
    assert not warnings(notes)


def judged(shape):
    return [shape("saw", {"7": 3, "8": 0}), shape("hose", {"3": 2})]


def listed(names, grades):
    return [dict(zip(names, pair, strict=True)) for pair in grades.items()]


@pytest.mark.parametrize(
    "rows",
    [
        {
            "id": "list-1",
            "judgmentRatings": judged(lambda text, by: {"query": text, "ratings": listed(("docId", "rating"), by)}),
        },
        judged(lambda text, by: {"id": text[0], "query": text, "ratings": listed(("_id", "rating"), by)}),
        {"case_name": "a", "queries": judged(lambda text, by: {"query_text": text, "ratings": by})},
        {
            "id_field": "id",
            "queries": judged(
                lambda text, by: {
                    "placeholders": {"$query": text},
                    "relevant_documents": {f"{grade}.0": [key] for key, grade in by.items()},
                }
            ),
        },
        judged(lambda text, by: {"query": text, "relevant_documents": {key: {"gain": by[key]} for key in by}}),
    ],
)
def test_nested_judgements(write, rows):
    assert [link[:3] for link in read_log(write("a.json", json.dumps(rows, indent=1))).links] == GRADED


def test_flags_reach_into_a_nested_list():
    rows = judged(lambda text, by: {"query": text, "seen": listed(("nr", "stars"), by)})
    for path in ("seen.", ""):
        options = ReadOptions(doc_id_field=path + "nr", grade_field=path + "stars")
        assert [link[:3] for link in read_log(rows, options).links] == GRADED


def test_a_judges_rating_beside_a_title(write):
    content = "Case Name,Query Text,Doc ID,Title,Rating\na,saw,7,Saw,3\na,saw,8,Axe,0\na,hose,3,Hose,2\n"
    assert [link[:3] for link in read_log(write("a.csv", content)).links] == GRADED


@pytest.mark.parametrize(
    ("content", "parts"),
    [
        ("query,doc_id,title,rating\nsaw,7,Saw,0\n", ["'rating'", "--grade-field"]),
        ("query,doc_id,Judge 1\nsaw,7,2\nsaw,8,\n", ["'Judge 1'", "--grade-field"]),
        ("query,doc_id,converted\nsaw,7,no\n", ["'converted'", "--count-field"]),
        ("query,doc_id,type\nsaw,7,impression\n", ["'type'", "--relation-field"]),
        ("id,query,artikel\n2,saw,7\n3,hose,3\n1,axe,4\n", ["'id'", "--doc-id-field"]),
        ("query,id,artikel\nsaw,1,7\nhose,2,3\n", ["'id'", "--doc-id-field"]),
    ],
)
def test_a_column_in_doubt_is_named_with_its_flag(write, notes, content, parts):
    read_log(write("a.csv", content))
    assert all(part in warnings(notes) for part in parts)


def test_a_log_that_names_another_field_of_the_documents_gets_a_warning(notes):
    corpus = read_corpus([{"id": 1, "product_id": 2, "text": "saw"}, {"id": 2, "product_id": 1, "text": "axe"}])
    read_log([{"query": "saw", "product_id": 2}], corpus=corpus)
    assert "--id-field" in warnings(notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,query,artikel\n1,saw,7\n2,hose,3\n", "number the rows.*--doc-id-field"),
        ("id,query\n9,saw\n4,hose\n", "number the rows.*--doc-id-field"),
        ("query,clicked\nsaw,7\n", "--doc-id-field"),
        ("saw,120,80\nhose,4,3\n", "--columns"),
        ("Bericht\nBegriff;Anzahl\nsaw;120\nhose;4\naxe;2\n", "--columns"),
        ("1 7 0 1 0.5\n2 3 1 1 0.25\n", "--columns"),
        ("1 Q0 FT-7 1 9.5 run\n1 Q0 FT-3 2 8.5 run\n", "--columns"),
        ("q1 d7 2\nq2 d3 0\n", "--columns"),
        ("query    doc_id\nsaw      7\n", "--columns"),
        ("Search term,Event count\nsaw,3\naxe,2\nhose,1\n\n# Pages\nPage,Views\n/a,4\n", "line 6: .*another table"),
        ("3 qid:1 # 7 saw\n", "--columns"),
        ("    120 saw\n      4 hose\n", "--columns"),
        ('<?xml version="1.0"?><searches><q>saw</q></searches>', "XML is not read"),
    ],
)
def test_what_is_not_recognised_stops_the_run(write, content, message):
    with pytest.raises(InputError, match=message):
        read_log(write("log.txt", content))


def test_a_point_in_a_count_parts_thousands_and_in_a_weight_decimals(write):
    for column, weight in (("clicks", 1200), ("count", 1200), ("weight", 1.2)):
        assert read_log(write("a.csv", f"query,doc_id,{column}\nsaw,7,1.200\n")).links[0].weight == weight


def test_topics_need_qrels(write):
    with pytest.raises(InputError, match="line 1: a line of qrels"):
        read_log(write("log", "1 7 0 1 0.5\n2 3 1 1 0.25\n"), ReadOptions(topics=write("topics", "1:saw\n2:hose\n")))


@pytest.mark.parametrize("name", ["a.csv", "a.txt"])
@pytest.mark.parametrize(
    "content",
    [
        COMMENTS + "Search term,Event count,Total users\nsaw,9,8\n(not set),7,7\nhose,4,3\naxe,1,1\n",
        COMMENTS + "Search term\nsaw\nhose\naxe\n",
        COMMENTS + "saw\nhose\naxe\n",
        "Report\nShop\nMay\nAll users\nAll pages\nKeyword,Searches,% Search Exits\nsaw,9,8%\nhose,4,3%\naxe,1,0%\n",
        "Top queries,Clicks,Impressions,CTR,Position\nsaw,9,80,11%,1.5\nhose,4,30,13%,2\naxe,0,9,0%,7\n",
        "search,count,nbHits\nsaw,9,8\nhose,4,3\naxe,1,0\n",
        "query,count\nsaw,9\nhose,4\naxe,1\n\n# End of report\n",
        "query,count\nsaw,9\nhose,4\naxe,1\nTotal,14\n",
        "1:saw\n2:hose\n5:axe\n",
        "20001:1:saw\n20002:4:hose\n20003:1:axe\n",
        "1. saw\n2. hose\n3. axe\n",
        "401 saw\n402 hose\n403 axe\n",
    ],
)
def test_queries_alone(write, name, content):
    assert read_log(write(name, content)).queries == ["saw", "hose", "axe"]


@pytest.mark.parametrize(
    "queries",
    [["1:18 car", "1:24 car"], ["10 mm bit", "12 mm bit", "14 mm bit"], ["#sale", "saw"], ["<b>saw</b>"], ["7", "8"]],
)
def test_queries_that_only_look_like_something_else(write, queries):
    assert read_queries(write("a.txt", "\n".join(queries))) == queries


ACTIONS = st.sampled_from(["click", "purchase", "impression", "add_to_cart", "remove_from_cart", "bookmark"])


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("ab"), st.sampled_from("78"), ACTIONS), min_size=1, max_size=8))
def test_actions_weigh_as_they_do_in_ubi(events):
    events = [("c", "9", "click"), *events]
    rows = [{"query": query, "doc_id": key, "event": action} for query, key, action in events]
    ubi = [
        {"user_query": query, "action_name": action, "event_attributes": {"object": {"object_id": key}}}
        for query, key, action in events
    ]
    assert read_log(rows).links == read_log(ubi).links


def test_a_click_position_that_may_mark_unclicked_rows_is_named(write, notes):
    read_log(write("a.csv", "query,doc_id,click_position\nsaw,7,1\nsaw,3,\n"))
    assert "whatever 'click_position' says" in warnings(notes)
