import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mico_os.errors import UsageError
from mico_os.records import Document
from tests.support.planted import planted_documents, planted_log


def as_documents(rows):
    return [Document(row["id"], (row["text"],), row) for row in rows]


def test_a_route_ranks_every_shard_and_starts_at_the_topic(model):
    route = model.route("bword3 bword7")
    assert route.routable and sorted(route.shards) == [0, 1, 2, 3]
    assert route.probabilities == sorted(route.probabilities, reverse=True)
    assert sum(route.probabilities) == pytest.approx(1, abs=1e-5)
    assert all(word.startswith("bword") for word in model.topics[route.shards[0]])


@pytest.mark.parametrize("text", ["", "  ", "the of", "zzzqqq", "\0\ud800"])
def test_a_query_with_no_routable_word_gets_every_shard(model, text):
    assert not model.route(text).routable
    assert sorted(model.select(text, top=1)) == sorted(model.select(text, coverage=0.5)) == [0, 1, 2, 3]


@pytest.mark.parametrize("text", ["aword1", "aword1 cword2", "common", "dword1 " * 2000])
def test_selections_are_growing_prefixes_of_the_route(model, text):
    order = model.route(text).shards
    assert [model.select(text, top=top) for top in (1, 3, 99)] == [order[:1], order[:3], order]
    chosen = [model.select(text, coverage=coverage) for coverage in (0.001, 0.5, 0.95, 0.999, 1)]
    assert all(each == order[: len(each)] for each in chosen)
    assert list(map(len, chosen)) == sorted(map(len, chosen))
    assert chosen[0] and chosen[-1] == order and model.select(text) == chosen[2]


@pytest.mark.parametrize(
    "options",
    [{"top": 0}, {"top": 1.5}, {"top": True}, {"top": 1, "coverage": 0.9}]
    + [{"coverage": coverage} for coverage in (0, 95, float("nan"), "0.9")],
)
def test_a_bad_selection_is_refused(model, options):
    with pytest.raises(UsageError):
        model.select("aword1", **options)


def test_a_document_keeps_its_shard_until_its_text_changes(model):
    first, second = documents = as_documents(planted_documents()[:2])
    own, other = model.assign(documents)
    assert own != other
    assert model.assign([first._replace(texts=second.texts), first._replace(id="new")]).tolist() == [other, own]
    assert model.document_probabilities(documents).argmax(axis=1).tolist() == [own, other]
    assert model.assign([]).shape == (0,) and model.document_probabilities([]).shape == (0, 4)


def test_documents_without_known_words_are_spread(model):
    shards = model.assign([Document(str(number), ("unheard" * (number % 2),), {}) for number in range(400)])
    assert np.bincount(shards, minlength=4).min() > 70


def test_it_knows_the_queries_of_its_log(model):
    logged = planted_log(planted_documents(), 300)[0]["query"]
    assert model.trained_on([logged, f" {logged.upper()}", "never asked"]).tolist() == [True, True, False]


def test_threads_get_the_same_answers(model):
    texts = [f"{topic}word{number} common" for topic in "abcd" for number in range(25)] * 3
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(model.route, texts)) == list(map(model.route, texts))


def test_serving_needs_neither_scipy_nor_the_trainer(model, tmp_path):
    model.save(tmp_path / "model")
    code = "import sys, mico_os; mico_os.Model.load(sys.argv[1]).select('aword1'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "model"], text=True).split()
    assert "mico_os.model.statistics_tower" in loaded
    assert not {"scipy", "torch", "mico_os.training"} & set(loaded)
