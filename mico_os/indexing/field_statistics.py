"""Gathers the statistics of every searchable field from a generation's shards."""

import collections
import functools
import logging
from collections.abc import Iterator

from mico_os.generations.catalog import Catalog
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Block, Engine, LiveShards
from mico_os.generations.schema import Schema
from mico_os.generations.value_terms import ID_FIELD, value_terms
from mico_os.indexing.document_lists import with_document_lists
from mico_os.indexing.spool import ShardSpool
from mico_os.running.progress import Progress
from mico_os.running.spill import SpillFile
from mico_os.running.threads import in_threads
from mico_os.text.field_counter import MAX_TEXT_ENTRIES, MAX_VALUE_ENTRIES, FieldCounter
from mico_os.text.shard_frequencies import CountedField, ShardTerms

log = logging.getLogger(__name__)

_SHARDS_IN_FLIGHT = 3  # so that the engine analyses one while we read another's answer

Counts = dict[str, ShardTerms | None]


def count_fields(
    engine: Engine,
    generation: Generation,
    schema: Schema,
    catalog: Catalog,
    spool: ShardSpool,
    live: LiveShards | None = None,
) -> dict[str, CountedField]:
    """A field whose terms are too many, or could not all be read, is left out."""
    strings, numbers = catalog.of_kind("text", "keyword", "boolean"), catalog.of_kind("number")
    new_counter = functools.partial(FieldCounter, generation.shards, file=SpillFile())
    counters = {ID_FIELD: new_counter(spelled=False, most_entries=MAX_VALUE_ENTRIES)}
    for field in (*strings, *numbers):
        most = MAX_TEXT_ENTRIES if field.kind == "text" else MAX_VALUE_ENTRIES
        counters[field.name] = new_counter(spelled=field.kind != "number", most_entries=most)
    read_terms = engine.term_reader(generation, schema, catalog, live)

    def count(shard: int) -> Counts:
        if not spool.sizes[shard]:
            return dict.fromkeys(counters, ShardTerms({}, 0, 0))
        values: dict[str, collections.Counter[str]] = {}
        blocks = functools.partial(spool.blocks, shard)

        def counting_values() -> Iterator[Block]:
            """The first reading of the shard counts what needs no engine, so that one reading usually does."""
            first = not values
            values.update({name: collections.Counter() for name in (ID_FIELD, *(f.name for f in numbers)) if first})
            for block in blocks():
                if first:
                    values[ID_FIELD].update(key for key, _ in block.documents)
                    for field in numbers:
                        values[field.name].update(value_terms(field, block.columns))
                yield block

        counts = read_terms(shard, [field for field in strings if not counters[field.name].lost], counting_values)
        collections.deque(() if values else counting_values(), 0)
        return counts | {name: ShardTerms(own, spool.sizes[shard], own.total()) for name, own in values.items()}

    progress = Progress("taking the statistics of every field", generation.shards, "shards")
    for shard, counts in enumerate(progress.over(in_threads(count, range(generation.shards), _SHARDS_IN_FLIGHT))):
        for name, counter in counters.items():
            counter.add(shard, counts.pop(name, None))
    if lost := [field.name for field in strings if counters[field.name].lost]:
        log.warning("no statistics for %s: searches that score by them are marked approximate", ", ".join(lost[:10]))
    counted = {name: counter.finish() for name, counter in counters.items() if not counter.lost}
    return with_document_lists(engine, generation, schema, catalog, spool, counted, live)
