"""The kinds of search that are measured. Those that `evaluate` predicts have the names that it gives them."""

import itertools
import json
import random
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mico_os.records import Json

_TYPO_RATE, _SHORTEST_MISTYPED = 0.1, 5  # of words
_CALIBRATION_BODIES = 300
_MOST_POPULAR, _BRANDS = 1000, 40


def with_made_up_fields(documents: Iterable[Json]) -> Iterator[Json]:
    """A number for `function_score` to read, and a keyword for a facet. Neither follows the text."""
    for document in documents:
        number = zlib.crc32(document["id"].encode())
        yield document | {"popularity": number % _MOST_POPULAR, "brand": f"brand{number // _MOST_POPULAR % _BRANDS}"}


def _match(text: str, fields: Sequence[str], **options: str) -> Json:
    return {"multi_match": {"query": text, "fields": list(fields), "type": "most_fields", **options}}


def plain(text: str, fields: Sequence[str]) -> Json:
    return {"query": _match(text, fields)}


def fuzzy(text: str, fields: Sequence[str]) -> Json:
    rng, words = random.Random(text), text.split()
    for at, word in enumerate(words):
        if len(word) >= _SHORTEST_MISTYPED and rng.random() < _TYPO_RATE:
            lost = rng.randrange(1, len(word))
            words[at] = word[:lost] + word[lost + 1 :]
    return {"query": _match(" ".join(words), fields, fuzziness="AUTO")}


def boosted(text: str, fields: Sequence[str]) -> Json:
    boost = {"field": "popularity", "modifier": "log2p"}
    return {"query": {"function_score": {"query": _match(text, fields), "field_value_factor": boost}}}


def exact_count(text: str, fields: Sequence[str]) -> Json:
    return boosted(text, fields) | {"track_total_hits": True}


def exact_total(text: str, fields: Sequence[str]) -> Json:
    return plain(text, fields) | {"track_total_hits": True}


def facet(text: str, fields: Sequence[str]) -> Json:
    return plain(text, fields) | {"aggs": {"brands": {"terms": {"field": "brand"}}}}


def filtered(text: str, fields: Sequence[str]) -> Json:
    return {"query": {"bool": {"must": _match(text, fields), "filter": {"range": {"popularity": {"gte": 500}}}}}}


class Kind(NamedTuple):
    body: Callable[[str, Sequence[str]], Json]
    options: Json  # of `Client.search`
    thinning: int  # it gets one in so many of the queries. An ordinary index takes a third of a second for a fuzzy one


KINDS = {
    "plain": Kind(plain, {}, 1),
    "filtered": Kind(filtered, {}, 3),
    "fuzzy": Kind(fuzzy, {}, 20),
    "exact_total": Kind(exact_total, {"exact_totals": True}, 3),
    "boosted": Kind(boosted, {}, 2),
    "exact_count": Kind(exact_count, {"exact_totals": True}, 3),
    "facet": Kind(facet, {"exact_totals": True}, 3),
    "exact": Kind(exact_total, {"exact": True}, 3),
}
CALIBRATED_KINDS = ("fuzzy", "boosted", "exact_count")


def write_calibration_bodies(path: Path, queries: Sequence[str], fields: Sequence[str]) -> None:
    """For `index --bodies`. Plain queries need none, since the model is calibrated on them."""
    texts = random.Random(0).sample(list(queries), min(len(queries), _CALIBRATION_BODIES))
    bodies = (KINDS[kind].body(text, fields) for text, kind in zip(texts, itertools.cycle(CALIBRATED_KINDS)))
    path.write_text("".join(f"{json.dumps(body)}\n" for body in bodies))
