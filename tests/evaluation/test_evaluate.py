import json
import random
from statistics import fmean

import pytest

from mico_os.errors import InputError
from mico_os.evaluation import workload
from mico_os.evaluation.evaluate import evaluate
from mico_os.evaluation.ranking_quality import QUALITY_NAMES, quality_of_rankings
from mico_os.inputs import read_corpus
from mico_os.training import counted_corpus
from mico_os.training.exhaustive_search import counted_top
from mico_os.training.train import train
from mico_os.training.whole_corpus import WholeCorpus
from tests.support.command import run
from tests.support.planted import clicks, planted_documents, write_lines
from tests.support.shop import catalogue


def command(planted, *arguments, **options):
    return run("evaluate", "--model", planted.model_folder, "--docs", planted.docs_file, *arguments, **options)


def test_one_shard_holds_the_clicks_and_the_top_ten_but_not_the_impressions(planted):
    result = evaluate(planted.model, planted.docs, planted.test)
    first, *_, last = result["by_top"]
    assert result["sizes"] == [60] * 4
    assert first["relation_coverage"] == pytest.approx({"click": 1, "impression": 0})
    assert (first["link_coverage"], first["exhaustive_coverage"]) == pytest.approx((0.5, 1))
    assert (first["resource_cost"], first["latency_cost"]) == (0.25, 0.25)
    assert (last["link_coverage"], last["resource_cost"], last["latency_cost"]) == (1, 1, 0.25)
    assert result["queries"] == {"measured": 60, "linked": 60, "matched": 60, "unroutable": 0, "trained_on": 0}
    assert result["recommendation"]["resource_cost"] == pytest.approx(0.25)


def test_figures_agree_with_the_models_own_answers(planted):
    model, test = train(planted.docs, shards=7, method="kld"), clicks(planted.test)
    with read_corpus(planted.docs) as corpus:
        result = evaluate(model, corpus, test)
        shard_of = dict(zip((document.id for document in corpus), model.assign(list(corpus)), strict=True))
    for row in (*result["by_top"], *result["by_coverage"]):
        setting = {name: row[name] for name in ("top", "coverage") if name in row}
        chosen = [model.select(link["query"], **setting) for link in test]
        found = [shard_of[link["doc_id"]] in shards for link, shards in zip(test, chosen, strict=True)]
        assert row["link_coverage"] == pytest.approx(fmean(found))
        assert row["resource_cost"] == pytest.approx(fmean(model.sizes[shards].sum() for shards in chosen) / 240)
        assert row["latency_cost"] == pytest.approx(fmean(model.sizes[shards].max() for shards in chosen) / 240)
        assert row["busiest_shard_share"] == pytest.approx(max(fmean(z in each for each in chosen) for z in range(7)))
    for row in result["by_coverage"]:
        curve = [0, *(fixed["exhaustive_coverage"] for fixed in result["by_top"])]
        assert curve[row["matching_top"] - 1] < row["exhaustive_coverage"] <= curve[row["matching_top"]] + 1e-9


def test_postings_are_counted_where_the_querys_words_are(planted):
    own = sum("aword1" in document["text"].split() for document in planted.docs)
    result = evaluate(planted.model, planted.docs, ["aword1 common"])
    shares = [(own + 60 * top) / (own + 240) for top in (1, 2, 3, 4)]
    assert [row["postings_share"] for row in result["by_top"]] == pytest.approx(shares)
    first, *_, last = (row["predicted_saving"] for row in result["by_top"])
    assert first["plain"] > 1 > last["plain"]
    assert first["exact_count"] > 1 > last["exact_count"]  # the other shards hold one word, so need not count


def test_documents_that_tie_beyond_the_tenth_count_as_found(planted):
    # All 240 documents tie on this word, and any shard has ten of the first hundred.
    assert evaluate(planted.model, planted.docs, ["common"])["by_top"][0]["exhaustive_coverage"] == 1


def test_the_worst_served_query_names_the_shard_that_it_missed(planted):
    # The router has never met the word that makes this document a top hit.
    documents = [*planted.docs, {"id": "stray", "text": "dword1 dword2 rare rare"}]
    result = evaluate(planted.model, documents, ["aword1 aword2 rare", *(row["query"] for row in planted.test)])
    searched, missed = (planted.model.select(word, top=1) for word in ("aword1", "dword1"))
    assert result["worst_queries"] == [
        {"query": "aword1 aword2 rare", "kept": 0.9, "wanted": 10, "shards": searched, "missed_shards": missed}
    ]


def test_an_unroutable_query_costs_a_client_the_shards_that_can_match(planted):
    # The model has never met "novel", which every shard now holds. No shard holds "zzzz", so one is asked.
    documents = [each | {"text": each["text"] + " novel"} for each in planted.docs]
    result = evaluate(planted.model, documents, ["aword1", "novel", "zzzz"])
    assert (result["queries"]["unroutable"], result["queries"]["matched"]) == (2, 2)
    first, cost = result["by_top"][0], pytest.approx((0.25 + 1 + 0.25) / 3)
    assert first["resource_cost"] == 0.25
    assert first["client"]["resource_cost"] == result["by_coverage"][0]["resource_cost"] == cost


def test_documents_that_are_new_to_the_model_are_placed(planted):
    result = evaluate(planted.model, planted.docs + planted_documents(80, "new", seed=1), planted.test)
    assert result["sizes"] == [80] * 4
    assert result["by_top"][0]["exhaustive_coverage"] == 1


def test_load_counts_a_query_as_often_as_it_was_asked(planted):
    queries = list(dict.fromkeys(row["query"] for row in planted.test))
    result = evaluate(planted.model, planted.docs, [*queries, *[queries[0]] * 9 * len(queries)])
    assert min(max(result["load"]), max(result["first_choice_load"])) > 0.9


def test_a_long_log_is_sampled(planted, monkeypatch):
    monkeypatch.setattr(workload, "MAX_QUERIES", 25)
    queries = evaluate(planted.model, planted.docs, planted.test)["queries"]
    assert (queries["measured"], queries["linked"]) == (25, 25)


def test_a_log_with_nothing_to_measure_is_refused(planted):
    with pytest.raises(InputError, match="nothing to measure"):
        evaluate(planted.model, planted.docs, ["zzzz"])


@pytest.mark.parametrize("flag", ["--log", "--test", "--queries"])
def test_the_command_prints_the_librarys_result(planted, flag):
    printed = command(planted, flag, planted.test_file, "--json")
    assert json.loads(printed.stdout) == evaluate(planted.model, planted.docs, planted.test)
    assert "warning" not in printed.stderr


def test_the_table_has_a_column_for_each_relation(planted):
    lines = command(planted, "--log", planted.test_file).stdout.splitlines()
    at = next(number for number, line in enumerate(lines) if line.startswith("top "))
    assert "links: click  links: impression" in lines[at]
    assert lines[at + 1].split()[:7] == ["1", "100.0", "50.0", "100.0", "0.0", "25.0", "100.0"]
    assert any(line.startswith("all shards") for line in lines) and "nDCG@10 is " in lines[-1]


def test_queries_alone_give_exhaustive_figures_alone(planted, tmp_path):
    (tmp_path / "queries.txt").write_text("aword1 aword2\nbword3\n")
    assert "links " not in command(planted, "--queries", tmp_path / "queries.txt").stdout
    first = evaluate(planted.model, planted.docs, tmp_path / "queries.txt")["by_top"][0]
    assert (first["link_coverage"], first["exhaustive_coverage"]) == (None, 1)


def test_queries_that_were_trained_on_draw_a_warning(planted, tmp_path):
    shouted = [row | {"query": row["query"].upper()} for row in planted.log[:5]]
    mixed = write_lines(tmp_path / "mixed.jsonl", shouted + clicks(planted.test))
    printed = command(planted, "--log", mixed, "--report", tmp_path / "report.html")
    assert "warning: 5 of the 65 test queries were trained on" in printed.stderr
    assert "5 of the test queries were trained on" in (tmp_path / "report.html").read_text()


def test_a_beir_folder_is_measured_on_its_test_split(planted, tmp_path):
    (tmp_path / "qrels").mkdir()
    write_lines(tmp_path / "corpus.jsonl", [{"_id": row["id"], "text": row["text"]} for row in planted.docs])
    write_lines(tmp_path / "queries.jsonl", [{"_id": f"q{at}", "text": f"aword{at}"} for at in range(3)])
    for split, rows in (("train", "q0\td0\t1\n"), ("test", "q1\td4\t1\nq2\td8\t1\n")):
        (tmp_path / "qrels" / f"{split}.tsv").write_text(f"query-id\tcorpus-id\tscore\n{rows}")
    assert evaluate(planted.model, planted.docs, tmp_path)["queries"]["linked"] == 2


def test_relevance_is_that_of_a_real_search_of_the_chosen_shards(monkeypatch):
    monkeypatch.setattr(counted_corpus, "_BATCH_DOCUMENTS", 70)
    draw, documents = random.Random(0), catalogue(200)
    model = train(documents, shards=5, method="random")
    queries = [" ".join(draw.sample(each["text"].split(), 2)) for each in documents[:30]]
    judgments = {query: {each["id"]: draw.randint(1, 3) for each in draw.sample(documents, 40)} for query in queries}
    log = [{"query": query, "doc_id": key, "grade": own[key]} for query, own in judgments.items() for key in own]
    with read_corpus(documents) as corpus:
        result, shard_of = evaluate(model, corpus, log), model.assign(list(corpus))
        positions, _ = counted_top(WholeCorpus(corpus, "english"), list(judgments), 200)

    def quality(**setting):
        chosen = [model.select(query, **setting) for query in judgments]
        pairs = zip(positions, chosen, strict=True)
        rankings = [[f"p{at}" for at in own if at >= 0 and shard_of[at] in shards] for own, shards in pairs]
        return quality_of_rankings(rankings, list(judgments.values())).mean(axis=0).tolist()

    assert result["judged_queries"] == len(judgments) and quality(top=1) != quality(top=5)
    for row in (*result["by_top"], *result["by_coverage"]):
        setting = {name: row[name] for name in ("top", "coverage") if name in row}
        assert [row[name] for name in QUALITY_NAMES] == pytest.approx(quality(**setting))
        assert [row["against_exhaustive"][name]["exhaustive"] for name in QUALITY_NAMES] == pytest.approx(
            quality(top=5)
        )


def test_bodies_are_priced_by_what_they_ask_and_as_often_as_they_come(planted):
    def saving(*extras):
        bodies = [{"query": {"match": {"text": "aword1 common"}}} | extra for extra in extras]
        first = evaluate(planted.model, planted.docs, bodies, source_shards=64)["by_top"][0]
        assert first["engine_cost"] == pytest.approx(1 / first["predicted_saving"]["traffic"])
        return first["predicted_saving"]["traffic"]

    facets, plain = {"aggs": {"a": {"terms": {"field": "id"}}}}, saving({})
    assert (
        plain
        == evaluate(planted.model, planted.docs, ["aword1 common"], source_shards=64)["by_top"][0]["predicted_saving"][
            "plain"
        ]
    )
    assert saving({"sort": ["id"]}) < plain and saving({"size": 0}) < plain
    assert min(plain, saving(facets)) < saving({}, facets) < max(plain, saving(facets))
    assert abs(saving({}, {}, {}, facets) - plain) < abs(saving({}, facets) - plain)


def test_the_saving_is_against_the_source_and_a_loss_is_headed_as_one(newest, planted, tmp_path):
    few, many = (["--from-index", newest.ordinary(planted.docs, shards=count), *newest.flags] for count in (1, 16))
    rows = [
        {"query": {"match": {"text": row["query"]}}, "aggs": {"a": {"max": {"field": "x"}}}} for row in planted.test
    ]
    measure = ("evaluate", "--model", planted.model_folder)
    one, sixteen = (
        json.loads(run(*measure, *each, "--log", planted.test_file, "--json").stdout) for each in (few, many)
    )
    assert (one["baseline"]["source_shards"], sixteen["baseline"]["source_shards"]) == (1, 16)
    assert one["recommendation"]["engine_cost"] > sixteen["recommendation"]["engine_cost"]
    assert "Recommended: " in run(*measure, *many, "--log", planted.test_file).stdout
    report = tmp_path / "report.html"
    printed = run(*measure, *few, "--bodies", write_lines(tmp_path / "bodies.jsonl", rows), "--report", report).stdout
    assert "A loss: " in printed and "Your 120 requests (120 with facets)" in printed
    assert "Recommended" not in printed + report.read_text()
    flags = ("--test", planted.test_file, "--method", "kmeans", "--shards", 4, "--seeds", 1)
    assert "of your index of 1 shard." in run("compare", *few, *flags).stdout
