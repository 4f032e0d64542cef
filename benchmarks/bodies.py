"""The kinds of search that are measured, by their names in `evaluate`'s predictions."""

import itertools
import json
import random
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from mico_os.records import Json

_TYPO_RATE, _SHORTEST_MISTYPED = 0.1, 5  # of words
_CALIBRATION_BODIES = 300
_MOST_POPULAR = 1000


def with_popularity(documents: Iterable[Json]) -> Iterator[Json]:
    """A made-up number for `function_score` to read."""
    for document in documents:
        yield document | {"popularity": zlib.crc32(document["id"].encode()) % _MOST_POPULAR}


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


def exact_count(text: str, fields: Sequence[str]) -> Json:
    boost = {"field": "popularity", "modifier": "log2p"}
    return {
        "query": {"function_score": {"query": _match(text, fields), "field_value_factor": boost}},
        "track_total_hits": True,
    }


KINDS: dict[str, Callable[[str, Sequence[str]], Json]] = {each.__name__: each for each in (plain, fuzzy, exact_count)}


def write_calibration_bodies(path: Path, queries: Sequence[str], fields: Sequence[str]) -> None:
    """For `index --bodies`. Plain queries need none, since the model is calibrated on them."""
    texts = random.Random(0).sample(list(queries), min(len(queries), _CALIBRATION_BODIES))
    bodies = (kind(text, fields) for text, kind in zip(texts, itertools.cycle([fuzzy, exact_count])))
    path.write_text("".join(f"{json.dumps(body)}\n" for body in bodies))
