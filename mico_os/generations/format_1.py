"""Generations of format 1, in the terms of the current one.

They counted their text fields alone, with our own analysis, and kept no term's text. So the counts serve for scoring
only where that analysis mirrors the engine's, and nothing is known of any other field. `sync` replaces them.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mico_os.generations.catalog import Catalog
from mico_os.generations.schema import ANALYZER, Schema
from mico_os.records import Document, Json
from mico_os.text.analyzer import Analyzer, term_key
from mico_os.text.array_files import map_array
from mico_os.text.shard_frequencies import CountedField, Frequencies

# Each index had an alias of its own for each text field.
_is_field_alias = re.compile(r"_mico\d+_\d+").fullmatch


def read(saved: Json, folder: Path) -> tuple[Schema, Catalog, dict[str, CountedField], list[Frequencies]]:
    mirrored, length_ratios = saved.pop("mirrored"), saved.pop("length_ratios")
    schema = Schema(**saved)
    names = [each.name for each in schema.text_fields]
    tables = [
        Frequencies(*(map_array(folder / f"{number}.{kind}.npy") for kind in Frequencies._fields))
        for number in range(len(names))
    ]
    fields = {}
    if mirrored:
        for name, table, ratios in zip(names, tables, length_ratios, strict=True):
            # The mean length was not kept, but only its ratios to the shards' means are used.
            fields[name] = CountedField(table, 1.0, ratios, None, term_key)
    analyzers = dict.fromkeys(fields, ["standard" if schema.definition else ANALYZER] * 3)
    return schema, Catalog(schema.mappings(), schema.settings, analyzers, None), fields, tables


def drop_field_aliases(response: Any) -> None:
    """A pattern in `highlight` or `fields` also names them."""
    if isinstance(response, list):
        for each in response:
            drop_field_aliases(each)
    elif isinstance(response, dict):
        for key in list(response):
            if _is_field_alias(key):
                del response[key]
            elif key != "_source":
                drop_field_aliases(response[key])


def rare_arrivals(
    tables: Sequence[Frequencies], analyzer: Analyzer, placed: Iterable[tuple[Document, int]], rare: int
) -> list[tuple[int, int]]:
    """(term key, shard) for each word of at most `rare` documents that a write brings to a shard."""
    arrivals: dict[int, set[int]] = {}
    for document, shard in placed:
        for word in analyzer.words(" ".join(document.texts)):
            arrivals.setdefault(word.key, set()).add(shard)
    words = []
    for key, shards in arrivals.items():
        documents = 0
        for table in tables:
            entries = slice(*table.starts[table.keys.searchsorted([key, key + 1])])
            documents += int(table.frequencies[entries].sum())
            shards.difference_update(table.shards[entries].tolist())
        words += [(key, shard) for shard in shards if documents <= rare]
    return words
