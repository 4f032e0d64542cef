"""Score functions as a rescore of each shard's best hits by text."""

import json
import random
from statistics import fmean

import pytest

import mico_os
from mico_os.indexing import first_pass_loss
from mico_os.search import first_pass
from tests.support.proxy import proxy
from tests.support.shop import TOPICS, catalogue

pytestmark = pytest.mark.extended
GENTLE = {"field_value_factor": {"field": "price", "modifier": "log2p", "factor": 1000}}
OVERRIDING = {"functions": [{"field_value_factor": {"field": "price"}}], "boost_mode": "replace"}


def bodies(count, seed, function):
    rng = random.Random(seed)
    for _ in range(count):
        text = " ".join(rng.sample(rng.choice(list(TOPICS.values())).split(), 3))
        boosted = {"function_score": {"query": {"match": {"text": text}}, **function}}
        yield {
            "query": {"bool": {"must": boosted, "filter": {"range": {"price": {"gt": 5}}}}},
            "track_total_hits": False,
        }


@pytest.fixture(scope="module")
def built(cluster, shop_model):
    """The windows are scaled to a small corpus."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(first_pass_loss, "_WINDOWS", (10, 30))
        patch.setattr(first_pass, "_MIN_MATCHES_PER_HIT", 2)
        name, documents, sent = "two-passes", catalogue(1200), []
        live = cluster.index(
            name, documents, model=shop_model, bodies=[*bodies(70, 0, GENTLE), *bodies(70, 0, OVERRIDING)]
        )
        ordinary = cluster.ordinary(documents, like=live.indices[0])
        with (
            proxy(cluster.url, lambda exchange: sent.append(exchange.body)) as url,
            mico_os.Client(name, url) as client,
        ):

            def search(body, **options):
                sent.clear()
                result = client.search(body=body, **options)
                return result, any(b'"rescore"' in each for each in sent)

            yield search, lambda body: cluster.call("POST", f"/{ordinary}/_search", body)["hits"]["hits"]


def test_hits_have_their_true_scores_and_coverage_holds(built):
    (search, truth), kept = built, []
    for body in bodies(40, 1, GENTLE):
        result, is_rescored = search(body)
        true = {hit["_id"]: hit["_score"] for hit in truth(body | {"size": 1200, "_source": False})}
        assert is_rescored and not result.approximate_scores
        assert [hit.score for hit in result.hits] == pytest.approx([true[hit.id] for hit in result.hits], rel=2e-5)
        assert result.raw["hits"]["max_score"] == result.hits[0].score
        kept.append(len({hit.id for hit in result.hits} & set(list(true)[:10])) / 10)
    assert fmean(kept) >= 0.95


@pytest.mark.parametrize("function", [OVERRIDING, GENTLE | {"boost_mode": "sum"}], ids=["loses hits", "not measured"])
def test_another_function_gets_one_pass(built, function):
    assert not any(built[0](body)[1] for body in bodies(5, 1, function))


@pytest.mark.parametrize(
    ("more", "options"),
    [({}, {"exact": True}), ({}, {"top": 2}), ({"sort": ["_score", "price"]}, {}), ({"min_score": 0.1}, {})],
    ids=json.dumps,
)
def test_who_asks_for_more_than_coverage_gets_one_pass(built, more, options):
    (body,) = bodies(1, 1, GENTLE)
    assert not built[0](body | more, **options)[1]


def test_later_pages_neither_repeat_nor_skip(built):
    (search, truth), (body,) = built, bodies(1, 2, GENTLE)
    shown = [hit.id for start in (0, 10, 20) for hit in search(body | {"from": start})[0].hits]
    assert len(set(shown)) == 30 and {hit["_id"] for hit in truth(body | {"size": 20})} <= set(shown)
