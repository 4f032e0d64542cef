"""A data set as an application's index, and kinds of traffic for it. No query comes twice."""

import random
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from benchmarks import bodies
from benchmarks.applications import load
from benchmarks.building import read_documents, wait_for_merges
from mico_os.inputs import read_queries
from mico_os.records import Json

_TEXT = {"type": "text", "analyzer": "english"}
_FIELDS = {"id": {"type": "keyword"}, "title": _TEXT, "text": _TEXT}
_FIELDS |= {"brand": {"type": "keyword"}, "popularity": {"type": "integer"}}


def sorted_by_field(text: str, fields: Sequence[str]) -> Json:
    return bodies.plain(text, fields) | {"sort": [{"popularity": "desc"}]}


def mixed(text: str, fields: Sequence[str]) -> Json:
    """Mostly a search box, and now and then a facet, a filter, a sort or a second page."""
    kinds = [
        bodies.plain,
        bodies.facet,
        bodies.filtered,
        sorted_by_field,
        lambda *given: bodies.plain(*given) | {"from": 10},
    ]
    return random.Random(text).choices(kinds, [70, 10, 10, 5, 5])[0](text, fields)


TRAFFIC: dict[str, Callable[[str, Sequence[str]], Json]] = {
    "plain": bodies.plain,
    "faceted": bodies.facet,
    "sorted": sorted_by_field,
    "mixed": mixed,
}


def load_source(url: str, name: str, data: Path, shards: int) -> list[Json]:
    rows = list(bodies.with_made_up_fields(read_documents(next(data.glob("docs.*")))))
    load(url, name, {"index": {"mappings": {"properties": _FIELDS}}}, [(row["id"], row) for row in rows], shards)
    wait_for_merges(url)
    return rows


def bodies_of(data: Path, split: str, traffic: str) -> Iterator[Json]:
    queries = list(dict.fromkeys(read_queries(next(data.glob(f"{split}.*")))))
    random.Random(0).shuffle(queries)
    return (TRAFFIC[traffic](text, ["title", "text"]) for text in queries)
