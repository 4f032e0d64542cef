"""One reading of a body: decisions follow its structure, and never what its texts happen to spell."""

import base64
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os import UsageError
from mico_os.dsl.body import read_body

DRILL = {"match": {"title": "drill"}}
CUT = {"function_score": {"query": DRILL, "min_score": 2}}
PREFIX_PHRASE = {"match_phrase_prefix": {"title": "s"}}


def facts_of(query=DRILL, **options):
    return read_body(query, [], options)


def wrapped(clause):
    return {"wrapper": {"query": base64.b64encode(json.dumps(clause).encode()).decode()}}


def script(source, **params):
    return {"script": {"script": {"source": source, "params": params}}}


def facet(**aggregation):
    return {"aggs": {"one": aggregation}}


@pytest.mark.parametrize(
    "body",
    [
        {"query": {"match": {"title": "put _doc error _seq_no random_score _index 'explain': True"}}},
        {"query": {"query_string": {"query": 'put _doc error "_seq_no:3" title:_version'}}},
        {"query": {"simple_query_string": {"query": "_index:drill"}}},
        {"query": {"range": {"review_score": {"gt": 3}}}, "sort": ["review_score"], "explain": False},
        {"query": {"term": {"_django_content_type": "page"}}, "fields": ["*"], "stored_fields": "pk"},
        {"query": script("doc['price'].value > params.least && doc[params.field].size() > 0", field="rank", least=3)},
        {"query": wrapped(DRILL), "version": "false"},
        {"query": DRILL, **facet(filter={"match": {"title": {"query": "saw", "fuzziness": 0}}})},
        {"query": DRILL, **facet(terms={"field": "brand", "min_doc_count": 0}, aggs={"low": {"min": {"field": "p"}}})},
    ],
)
def test_what_only_looks_unsafe_is_known(body):
    assert facts_of(**body).unknown == []


@pytest.mark.parametrize(
    ("part", "body"),
    [
        ("matches", {"query": {"bool": {"filter": CUT}}}),
        ("matches", {"post_filter": CUT}),
        ("matches", {"query": {"dis_max": {"queries": []}}}),
        ("matches", {"query": {"constant_score": {"filter": {"bool": {"must": wrapped(CUT)}}}}}),
        ("matches", {"query": wrapped({"term": {"_index": "shop"}})}),
        ("matches", {"query": {"range": {"_seq_no": {"gte": 4}}}}),
        ("matches", {"query": {"query_string": {"query": "drill AND -_index:shop"}}}),
        ("matches", {"query": {"query_string": {"query": "(_exists_ : _seq_no)"}}}),
        ("matches", {"query": {"multi_match": {"query": "shop", "fields": ["_i*^2"]}}}),
        ("matches", {"query": {"wildcard": {"title": {"value": "d*", "rewrite": "top_terms_2"}}}}),
        ("matches", {"query": {"match": {"title": {"query": "drill", "lenient": "yes"}}}}),
        ("matches", {"query": {"match": {"title": {"query": "drill", "_name": None}}}}),
        ("matches", {"query": {"has_child": {"type": "answer", "query": DRILL}}}),
        ("matches", {"query": {"script": {"script": {"id": "stored"}}}}),
        ("matches", {"query": script("doc['_in' + 'dex'].value == 'shop'")}),
        ("matches", {"query": script("doc[params.field].value > 3", field="_seq_no")}),
        ("matches", {"query": script("def all = doc; all.size() > 3")}),
        ("matches", {"a_key_of_tomorrow": 1}),
        ("hits", {"query": {"function_score": {"functions": [{"random_score": {}}]}}}),
        ("hits", {"sort": ["_doc"]}),
        ("hits", {"docvalue_fields": ["*"]}),
        ("hits", {"script_fields": {"where": {"script": {"id": "stored"}}}}),
        ("hits", {"highlight": {"fields": {"title": {"highlight_query": PREFIX_PHRASE}}}}),
        ("hits", {"post_filter": {"nested": {"path": "notes", "query": DRILL, "inner_hits": {}}}}),
        ("facets", facet(filter=PREFIX_PHRASE)),
        ("facets", facet(filters={"filters": [{"query_string": {"query": "dril~1"}}]})),
        ("facets", facet(terms={"field": "brand", "shard_min_doc_count": 3})),
        ("facets", facet(terms={"field": "_index"})),
        ("facets", facet(top_hits={"seq_no_primary_term": "true"})),
        ("hits", {"query": {"more_like_this": {"like": "drill"}}, "highlight": {"fields": {"title": {}}}}),
        ("facets", facet(scripted_metric={})),
        ("facets", facet(percentiles={"field": "price"})),
    ],
)
def test_what_is_not_known_to_be_safe_is_named_with_the_part_that_it_touches(part, body):
    assert {each for each, _ in facts_of(**body).unknown} == {part}


@pytest.mark.parametrize(
    ("parts", "body"),
    [
        (set(), {"query": {"term": {"review_score": 5}}, "sort": ["top_hits"], **facet(avg={"field": "my_score"})}),
        ({"hits"}, {}),
        ({"hits"}, {"sort": ["price"], "track_scores": True}),
        ({"hits"}, {"sort": {"_script": {"type": "number", "script": "_score * 2"}}}),
        ({"matches"}, {"query": wrapped(CUT), "sort": ["price"]}),
        ({"matches"}, {"min_score": 1, "sort": ["price"]}),
        ({"facets"}, {"sort": ["price"], **facet(top_hits={})}),
        ({"facets"}, {"sort": ["price"], **facet(max={"script": "_score"})}),
    ],
)
def test_which_parts_use_scores(parts, body):
    assert facts_of(**body).uses_scores == parts


KEYS = [
    "query",
    "bool",
    "must",
    "filter",
    "match",
    "terms",
    "field",
    "aggs",
    "sort",
    "script",
    "wrapper",
    "nested",
    "a",
]
KEYS += ["highlight", "fields", "rescore", "collapse", "inner_hits", "function_score", "functions", "knn", "top_hits"]
VALUES = st.recursive(
    st.sampled_from([None, True, 3, -1.5, "", "a", "_score"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=8,
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(VALUES, st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3))
def test_any_json_can_be_read(query, options):
    assert read_body(query, [], options).sort_keys


def test_a_body_that_is_too_deep_is_refused():
    query = DRILL
    for _ in range(60):
        query = {"bool": {"must": query}}
    with pytest.raises(UsageError, match="nested more than 100"):
        facts_of(query)
