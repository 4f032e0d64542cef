"""What a batch of writes changes in the statistics that clients cannot afford to miss until the next sync.

A term that reaches a new shard must be known, or that shard would be skipped. And a term that most of a shard holds has
a local IDF near zero, which every new document without it multiplies, and with it the boosted scores of the shard.
"""

import collections
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from mico_os.engines.fields import columns_of
from mico_os.generations import format_1
from mico_os.generations.bundle import Bundle
from mico_os.generations.journal.entry import News
from mico_os.generations.protocol import Engine
from mico_os.generations.statistics import RARE_DOCUMENTS
from mico_os.generations.view import View
from mico_os.records import Document
from mico_os.text.analyzer import analyzer_for
from mico_os.text.shard_frequencies import CountedField
from mico_os.writes.document_terms import Terms, terms_of

_MAX_CHARACTERS = 4_000_000  # of terms in one entry, which every client downloads


class Placed(NamedTuple):
    document: Document
    shard: int
    stays: bool  # whether it goes on counting in that shard's statistics


def news_of(engine: Engine, view: View, placed: Sequence[Placed]) -> News:
    bundle = view.bundle
    documents = list({each.document.id: each.document for each in placed}.values())
    shards: dict[str, list[int]] = collections.defaultdict(list)
    for each in placed:
        shards[each.document.id].append(each.shard)
    terms, by_shard = terms_of(engine, view, documents, shards)
    dilutions = _dilutions(bundle, [(terms[each.document.id], each.shard) for each in placed if each.stays])
    if bundle.format == 1:
        pairs, analyzer = [each[:2] for each in placed], analyzer_for(bundle.schema.language)
        return News(None, dilutions, (), format_1.rare_arrivals(bundle.word_tables, analyzer, pairs, RARE_DOCUMENTS))
    brought = [(terms[each.document.id], each.shard) for each in placed] + [(own, n) for n, own in by_shard.items()]
    arrivals = _arrivals(bundle, brought)
    return News(arrivals, dilutions, bundle.catalog.new_paths(columns_of(each.source for each in documents)))


def _arrivals(bundle: Bundle, placed: Iterable[tuple[Terms, int]]) -> list[tuple[str, int, list[Any] | None]]:
    brought: dict[tuple[str, int], set[str]] = collections.defaultdict(set)
    unknown = set()
    for terms, shard in placed:
        for name, own in terms.items():
            if own is None:
                unknown.add((name, shard))
            else:
                brought[name, shard].update(own)
    arrivals: list[tuple[str, int, list[Any] | None]] = [(name, shard, None) for name, shard in unknown]
    room = _MAX_CHARACTERS
    for (name, shard), own in brought.items():
        if (name, shard) not in unknown and (new := _new_to(bundle.fields[name], shard, own)):
            room -= sum(len(str(term)) for term in new)
            arrivals.append((name, shard, new if room >= 0 else None))
    return arrivals


def _new_to(field: CountedField, shard: int, terms: Iterable[str]) -> list[Any]:
    """The terms that a shard lacked. Where the field keeps no text of its terms, their keys do."""
    table, keys = field.table, {field.key_of(term): term for term in terms}
    firsts, ends = (table.starts[table.keys.searchsorted(list(keys), side)].tolist() for side in ("left", "right"))
    shards = table.shards.data  # each term's are in rising order
    places = (bisect_left(shards, shard, first, end) for first, end in zip(firsts, ends, strict=True))
    new = [key for key, at, end in zip(keys, places, ends, strict=True) if at == end or shards[at] != shard]
    return [keys[key] for key in new] if field.terms else new


def _dilutions(bundle: Bundle, placed: Iterable[tuple[Terms, int]]) -> list[tuple[str, int, int, int]]:
    counts: collections.Counter[tuple[str, int, int]] = collections.Counter()
    for terms, shard in placed:
        for name, dominant in bundle.dominant_terms.items():
            if dominant[shard] and (held := set(map(bundle.fields[name].key_of, terms.get(name) or ()))):
                counts.update((name, key, shard) for key in dominant[shard] if key not in held)
    return [(*where, count) for where, count in counts.items()]
