"""Slow logs, Query Insights, access logs, `_msearch` and `_rank_eval`, in made-up files of each release's shape."""

import gzip
import json
import random

import pytest

from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, read_log, read_queries
from mico_os.inputs.logs.bodies import read_bodies, read_traffic

TEXTS = ["oak shelf", '1/2" bolt], id[é\\', "oak shelf"]


def body(text, *filters):
    match = {"match": {"name": {"query": text}}}
    return {"query": {"bool": {"must": [match], "filter": list(filters)}} if filters else match}


def compact(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def escaped(text):
    return compact(text)[1:-1]


def stamp(second):
    return f"2026-05-04T10:{second // 60:02}:{second % 60:02},250"


def shard_line(source, second=0, shard=0, phase="query", index="shop", total=2):
    start = f"[{stamp(second)}][WARN ][i.s.s.{phase}  ] [n1] [{index}][{shard}] took[4ms], took_millis[4]"
    return f"{start}, stats[], search_type[QUERY_THEN_FETCH], total_shards[{total}], source[{source}], id[], "


def json_line(source, second=0, shard=0, phase="query", prefix=""):
    fields = {"message": f"[shop][{shard}]", "took_millis": "4", "total_shards": "2", "source": source}
    logger = {"log.logger": f"index.search.slowlog.{phase}"} if prefix else {"component": f"i.s.s.{phase}"}
    return json.dumps({"timestamp": stamp(second)} | logger | {prefix + name: each for name, each in fields.items()})


def pairs_line(source, second, shard, phase):
    fields = {"message": f"[shop][{shard}]", "source": escaped(source), "took": "4ms", "total_shards": 2}
    pairs = " ".join(f'elasticsearch.slowlog.{name}="{value}"' for name, value in fields.items())
    return f"[{stamp(second)}][WARN ][i.s.s.{phase}] [n1] {pairs}"


LAYOUTS = {
    "text": shard_line,
    "text, escaped": lambda source, *rest: shard_line(escaped(source), *rest),
    "text of Elasticsearch 6": lambda *all: shard_line(*all).replace("i.s.s.", "index.search.slowlog."),
    "text of Elasticsearch 8": pairs_line,
    "json": json_line,
    "json, escaped twice": lambda source, *rest: json_line(escaped(source), *rest),
    "ecs": lambda source, *rest: json_line(escaped(source), *rest, prefix="elasticsearch.slowlog."),
}
WRAPPERS = {
    "bare": lambda line: line,
    "syslog": lambda line: f"May  4 10:00:00 host search[812]: {line}",
    "compose": lambda line: f"search-1  | {line}",
    "kubernetes": lambda line: f"2026-05-04T10:00:00.123456789Z stdout F {line}",
    "docker": lambda line: json.dumps({"log": line + "\n", "stream": "stdout"}),
    "shipper": lambda line: json.dumps({"source": {"ip": "192.0.2.1"}, "event": {"original": line}}),
    "csv": lambda line: '2026-05-04 10:00:00,"' + line.replace('"', '""') + '"',
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_search_of_a_slow_log_counts_once(write, layout, wrapper):
    steps = [(0, "query"), (1, "query"), (1, "fetch")]
    lines = [LAYOUTS[layout](compact(body(text)), at, *step) for at, text in enumerate(TEXTS) for step in steps]
    lines.insert(4, f"[{stamp(1)}][INFO ][o.o.n.Node] [n1] started")
    path = write("slow.log.1.gz", gzip.compress("\n".join(map(WRAPPERS[wrapper], lines)).encode()))
    traffic = read_traffic(path.parent)
    assert [(each.body, each.indices, each.shards) for each in traffic.searches] == [
        (body(text), ("shop",), 2) for text in TEXTS
    ]
    assert not traffic.is_fair_sample and traffic.left_out == {"without a search": 1}
    assert read_queries(path) == TEXTS


def test_searches_are_counted_whatever_shards_log_them_and_in_whichever_file(write):
    draw, made, files = random.Random(0), [], [[], []]
    for second in range(0, 3000, 10):
        made.append(draw.choice(TEXTS))
        for shard in draw.sample(range(4), draw.randint(1, 4)):
            for phase in draw.sample(["query", "fetch"], draw.randint(1, 2)):
                line = shard_line(compact(body(made[-1])), second + draw.randint(0, 2), shard, phase, total=4)
                files[shard % 2].append(line)
    paths = tuple(write(f"node{number}.log", "\n".join(lines)) for number, lines in enumerate(files))
    assert sorted(read_queries(paths)) == sorted(made)


def test_a_shards_rewrite_is_no_other_search_but_another_range_or_index_is(write):
    def priced(low):
        bounds = {"from": low, "to": None, "include_lower": False, "include_upper": True, "boost": 1.0}
        return compact(body("saw", {"range": {"price": bounds}}))

    lines = [
        shard_line(priced(None), total=3),
        shard_line('{"query":{"match_none":{"boost":1.0}}}', shard=2, total=3),
        shard_line(priced(5), shard=1, total=3),
        shard_line(priced(9), shard=2, total=3),
        *(shard_line(compact(body("axe")), index=index, total=1) for index in "ab"),
        *(shard_line(compact(body("awl")), index=index, total=2) for index in "ab"),
    ]
    assert [(each.body, each.indices) for each in read_traffic(write("slow.log", "\n".join(lines))).searches] == [
        *((body("saw", {"range": {"price": {"gt": low}}}), ("shop",)) for low in (5, 9)),
        (body("axe"), ("a",)),
        (body("axe"), ("b",)),
        (body("awl"), ("a", "b")),
    ]


@pytest.mark.parametrize("line", [shard_line, json_line])
def test_a_cut_body_is_left_out_with_a_warning(write, notes, line):
    whole = line(compact(body("saw")))
    path = write("slow.log", "\n".join([whole, line(compact(body("axe"))[:30]), whole[: whole.index("saw")]]))
    assert read_bodies(path) == [body("saw")]
    assert f"left out 2 records whose body is cut short; the first: {path}, line 2" in notes.text
    assert "no fair sample" in notes.text


def test_a_containers_output_may_start_with_a_stack_trace(write):
    lines = ['{"type": "server", "message": "failed",', '"stacktrace": ["at x"] }', json_line(compact(body("saw")))]
    assert read_queries(write("output", "\n".join(lines))) == ["saw"]


def test_a_slow_log_of_indexing_holds_no_search(write):
    line = f'[{stamp(0)}][WARN ][i.i.s.index] [n1] [shop/x] took[1ms], took_millis[1], id[7], source[{{"size":3}}]'
    with pytest.raises(InputError, match="looks like a program's log"):
        read_log(write("slow.log", line))


@pytest.mark.parametrize("form", ["response", "indented", "lines", "hits"])
def test_top_queries(write, notes, form):
    sources = [body("saw"), compact(body("saw")), compact(body("axe"))[:20]]
    rows = [{"indices": ["a", "b*"], "source": each, "total_shards": 3, "measurements": {}} for each in sources]
    content = {
        "response": json.dumps({"top_queries": rows}),
        "indented": json.dumps({"top_queries": rows}, indent=2),
        "lines": "\n".join(map(json.dumps, rows)),
        "hits": json.dumps({"hits": {"hits": [{"_id": "1", "_source": row} for row in rows]}}, indent=2),
    }
    traffic = read_traffic(path := write("top.json", content[form]))
    assert [(each.kind, each.body, each.indices) for each in traffic.searches] == [
        ("top queries", body("saw"), ("a", "b*"))
    ] * 2
    assert "1 record whose body is cut short" in notes.text and not traffic.is_fair_sample
    assert read_queries(path) == ["saw", "saw"]


ACCESS_LOGS = {
    "combined": '192.0.2.1 - - [04/May/2026:10:00:00 +0000] "GET {path}?{query} HTTP/1.1" 200 5 "{referrer}" "-"',
    "alb": 'h2 2026-05-04T10:00:00.1Z app/x 192.0.2.1:1 200 "GET https://shop.test:443{path}?{query} HTTP/2.0" "-"',
    "haproxy": 'May  4 10:00:00 lb haproxy[1]: 192.0.2.1:1 web 200 {{{referrer}}} "GET {path}?{query} HTTP/1.1"',
    "iis": "2026-05-04 10:00:00 192.0.2.9 GET {path} {query} 443 - 192.0.2.1 Mozilla {referrer} 200",
    "cloudfront": "2026-05-04\t10:00:00\tAMS1\t192.0.2.1\tGET\tx.test\t{path}\t200\t{referrer}\tMozilla\t{query}\t-",
    "router": '2026-05-04T10:00:00+00:00 router: at=info method=GET path="{path}?{query}" status=200',
    "rails": 'Started GET "{path}?{query}" for 192.0.2.1\nProcessing by Search#index\nCompleted 200 OK',
    "table": "2026-05-04 10:00:00,{path}?{query},200,{referrer}",
    "no method": '{{"request_uri":"{path}?{query}","size":5}}',
    "urls": "{path}?{query}",
    "nginx json": '{{"http_referer":"{referrer}","request":"GET {path}?{query} HTTP/1.1","size":5}}',
    "apart": '{{"method":"GET","uri":"{path}","query_string":"{query}","referer_url":"{referrer}"}}',
    "nested": '{{"httpRequest":{{"requestMethod":"GET","requestUrl":"https://shop.test{path}?{query}"}}}}',
}


@pytest.mark.parametrize("layout", ACCESS_LOGS)
def test_an_access_log_gives_what_was_typed(write, layout):
    requests = [
        ("/app.js", "v=3"),
        ("/search", "page=2&q=oak+shelf&token=secret"),
        ("/_next/image", "w=64&q=75"),
        ("/", "s=caf%C3%A9%20%26%20bar"),
        ("/avatar", "s=64"),
        ("/find", "searchTerm=caf%E9"),
        ("/search", "q=oak%20shelf"),
    ]
    referrer = "https://shop.test/search?q=earlier"
    lines = (ACCESS_LOGS[layout].format(path=path, query=query, referrer=referrer) for path, query in requests)
    path = write("access.log", "\n".join(lines))
    assert read_queries(path) == ["oak shelf", "café & bar", "café", "oak shelf"]
    assert read_queries(path, ReadOptions(query_field="page")) == ["2"]
    with pytest.raises(InputError, match="give it as --log"):
        read_bodies(path)


def test_an_engines_access_log_gives_bodies_and_no_credentials(write, notes, tmp_path):
    sent = compact(body("café")).replace('"', "\\x22").replace("é", "\\xC3\\xA9")
    requests = [
        '"GET https://me:secret@search.test/a,b/_search?q=saw&size=3&routing=7&key=secret HTTP/1.1" 200 "-"',
        f'"POST /a/_search HTTP/1.1" 200 "{sent}"',
        '"POST /a/_search?key=secret HTTP/1.1" 200 "-"',
    ]
    path = write("access.log", "\n".join(f"192.0.2.1 [04/May/2026:10:00:00 +0000] {each}" for each in requests))
    traffic = read_traffic(path, ReadOptions(skip_bad=tmp_path / "bad"))
    assert [(each.body, each.indices, each.routing) for each in traffic.searches] == [
        ({"query": {"query_string": {"query": "saw"}}, "size": 3}, ("a", "b"), "7"),
        (body("café"), ("a",), None),
    ]
    assert "1 record whose body was not logged" in notes.text and traffic.is_fair_sample
    assert "secret" not in notes.text + repr(traffic) and not (tmp_path / "bad").exists()


@pytest.mark.parametrize("first", ["{}", "", '{"preference": "x"}'])
def test_a_multi_search_gives_each_body_its_header(write, first):
    lines = [first, compact(body("saw")), '{"index": ["a", "b"], "routing": 7}', compact(body("axe")), "{}", "{}"]
    path = write("requests.ndjson", "\n".join(lines))
    assert [(each.body, each.indices, each.routing) for each in read_traffic(path).searches] == [
        (body("saw"), (), None),
        (body("axe"), ("a", "b"), "7"),
        ({}, (), None),
    ]
    assert read_queries(path) == ["saw", "axe"]
    with pytest.raises(InputError, match="line 7: no body follows"):
        read_bodies(write("cut.ndjson", "\n".join([*lines, '{"index": "a"}'])))


def test_a_rank_eval_gives_graded_links(write):
    ratings = [{"_index": "shop", "_id": key, "rating": grade} for key, grade in (("1", 3), ("2", 0))]
    requests = [
        {"id": "a", "request": body("saw"), "ratings": ratings},
        {"id": "b", "template_id": "t", "params": {"words": TEXTS[1]}, "ratings": ratings},
    ]
    whole = {"requests": requests, "templates": [{"id": "t", "template": {"source": body("{{words}}")}}]}
    path = write("eval.json", json.dumps(whole))
    assert read_log(path).judgments() == {"saw": {"1": 3}, TEXTS[1]: {"1": 3}}
    assert read_bodies(path) == [body("saw"), body(TEXTS[1])]
    with pytest.raises(InputError, match="line 1: request 2 of the _rank_eval: it needs a `request`"):
        read_log(write("eval.json", json.dumps({"requests": requests})))


def test_a_null_text_is_no_query(write, notes):
    path = write("bodies.jsonl", "\n".join(compact(body(text)) for text in ("saw", None)))
    assert read_queries(path) == ["saw"] and read_bodies(path) == [body("saw")]
    assert "text is null" in notes.text and "line 2" in notes.text


def test_a_body_that_searches_a_field_named_message_is_a_body(write):
    asked = {"query": {"match": {"message": "GET /search?q=saw"}}, "min_score": 1}
    assert read_bodies(write("bodies.jsonl", compact(asked))) == [asked]


@pytest.mark.parametrize(
    "line",
    [
        "2026-05-04 10:00:00,250 INFO worker: job {} done, key=secret",
        "May  4 10:00:00 host sshd[{}]: session opened for secret",
        "ERROR:root:job {} failed for secret",
        'level=info msg="job {} done" key=secret',
    ],
)
def test_another_programs_log_is_never_taken_in_silence(write, notes, line):
    lines = [line.format(number) for number in range(5)]
    with pytest.raises(InputError, match="looks like a program's log") as refusal:
        read_log(path := write("app.log", "\n".join(lines)))
    assert "secret" not in str(refusal.value)
    assert len(read_queries(path, ReadOptions(log_format="queries"))) == 5
    assert "read 5 lines of a program's log" in notes.text
    assert len(read_queries(write("mixed.txt", "\n".join(["saw", "axe", lines[0]])))) == 3
    assert "read 1 line of a program's log" in notes.text


def test_a_log_of_clicks_stays_one_though_it_has_times_and_urls(write):
    rows = [{"time": "2026-05-04 10:00:00", "query": "saw", "url": "/search?q=other", "doc_id": "7"}] * 3
    table = "\n".join(map(",".join, [rows[0], *(row.values() for row in rows)]))
    for path in (write("clicks.txt", table), write("clicks.jsonl", "\n".join(map(json.dumps, rows)))):
        assert [link[:3] for link in read_log(path).links] == [("saw", "7", 3)]
