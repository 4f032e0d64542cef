"""Measures what a body loses when its score functions are applied only to each shard's best hits by text."""

import collections
import logging
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from mico_os.errors import QueryError
from mico_os.generations.bundle import FirstPass
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.records import Json
from mico_os.search.compile import LiveIndex
from mico_os.search.pipeline import search
from mico_os.search.query import make_query
from mico_os.search.result import Hit, overlap
from mico_os.training.relevance import PAGE_SIZE, ranking_body

log = logging.getLogger(__name__)

_WINDOWS = (50, 150, 500)  # past these, the first pass can skip little
_MIN_KEPT = 0.99  # a fifth of what the default coverage may miss
_MIN_BODIES, _MAX_BODIES = 50, 300


class TruePage(NamedTuple):
    body: Json
    key: str | None  # of its first pass
    hits: Sequence[Hit]


def measured_first_passes(engine: Engine, view: View, pages: Sequence[TruePage]) -> dict[str, FirstPass]:
    by_key = collections.defaultdict[str, list[TruePage]](list)
    for page in pages:
        if page.key and not engine.scores_corpus_wide:
            by_key[page.key].append(page)
    enough = ((key, own[:_MAX_BODIES]) for key, own in by_key.items() if len(own) >= _MIN_BODIES)
    return {key: found for key, own in enough if (found := _smallest_window(engine, view, key, own))}


def _smallest_window(engine: Engine, view: View, key: str, pages: Sequence[TruePage]) -> FirstPass | None:
    """That loses next to nothing."""
    for window in _WINDOWS:
        trial = View(engine, view.generation, replace(view.bundle, first_passes={key: FirstPass(window, 1)}))
        try:
            kept = fmean(overlap(_page(engine, trial, page.body), page.hits) for page in pages)
        except QueryError:  # the index may allow no such window
            return None
        log.debug("a first pass of %d hits keeps %.1f%%", window, 100 * kept)
        if kept >= _MIN_KEPT:
            return FirstPass(window, kept)
    return None


def _page(engine: Engine, view: View, body: Json) -> list[Hit]:
    """From every shard that can match."""
    query = make_query(None, body=ranking_body(body) | {"track_total_hits": False}, size=PAGE_SIZE, coverage=1)
    return engine.run(search(LiveIndex(engine, view), query)).hits
