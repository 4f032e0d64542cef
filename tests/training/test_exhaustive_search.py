import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.inputs import ReadOptions, read_corpus
from mico_os.model.bm25 import stored_lengths
from mico_os.training import counted_corpus, exhaustive_search
from mico_os.training.whole_corpus import WholeCorpus

texts = st.lists(st.sampled_from("uvwxyz"), max_size=8).map(" ".join)


def plain_scores(rows, query):
    scores = np.zeros(len(rows))
    for field, weight in (("title", 2), ("text", 1)):
        bags = [Counter(row[field].split()) for row in rows]
        total, tokens = sum(map(bool, bags)), sum(bag.total() for bag in bags)
        for word in query.split():
            holders = sum(word in bag for bag in bags)
            idf = math.log(1 + (total - holders + 0.5) / (holders + 0.5))
            for at, bag in enumerate(bags):
                if word in bag:
                    scores[at] += (
                        weight * idf * bag[word] / (bag[word] + 1.2 * (0.25 + 0.75 * bag.total() * total / tokens))
                    )
    return scores


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(texts, texts), max_size=30), st.lists(texts, max_size=4), st.booleans())
def test_the_top_hits_are_those_of_plain_bm25(pairs, queries, in_small_steps):
    rows = [{"id": str(at), "title": title, "text": text} for at, (title, text) in enumerate([("u", "v"), *pairs])]
    with (
        pytest.MonkeyPatch.context() as patch,
        read_corpus(rows, ReadOptions(text_fields=["title^2", "text"])) as corpus,
    ):
        if in_small_steps:
            patch.setattr(counted_corpus, "_BATCH_DOCUMENTS", 4)
            patch.setattr(exhaustive_search, "_ENTRIES_AT_ONCE", 1)
            patch.setattr(exhaustive_search, "_MATCHES_AT_ONCE", 1)
        positions, scores = exhaustive_search.counted_top(WholeCorpus(corpus, "none"), queries, 3)
    assert positions.shape == (len(queries), 3)
    for query, found, found_scores in zip(queries, positions, scores, strict=True):
        expected = plain_scores(rows, query)
        assert found_scores == pytest.approx(np.sort([*expected, 0, 0])[::-1][:3], rel=1e-4)
        assert np.append(expected, 0)[found] == pytest.approx(found_scores, rel=1e-4)


def test_ties_go_to_the_earlier_document():
    with read_corpus([{"id": str(number), "text": "same"} for number in range(100)]) as corpus:
        assert exhaustive_search.counted_top(WholeCorpus(corpus, "none"), ["same", "other"], 3)[0].tolist() == [
            [0, 1, 2],
            [-1] * 3,
        ]


def test_lengths_are_rounded_as_lucene_stores_them():
    assert stored_lengths(np.array([0, 23, 39, 40, 41, 57, 100, 1000])).tolist() == [0, 23, 39, 40, 40, 56, 96, 984]
