"""The documents of a live generation as the input of the next one, for `sync` and `retrain`."""

import contextlib
import itertools
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from mico_os.engines.verbatim import Original
from mico_os.generations.protocol import Engine
from mico_os.generations.schema import Schema
from mico_os.generations.view import View
from mico_os.indexing.sources.originals import Originals
from mico_os.inputs import Corpus, read_corpus
from mico_os.running.progress import Progress
from mico_os.writes.from_input import layout_of


class LiveDocuments(NamedTuple):
    corpus: Corpus
    originals: Originals
    shards: Sequence[int]  # of each of the originals


@contextlib.contextmanager
def read_live_documents(engine: Engine, view: View) -> Iterator[LiveDocuments | None]:
    """Reads them into temporary files. None where there is no document."""
    live, shards = view.generation, array("h")

    def scanned() -> Iterator[Original]:
        for shard, original in Progress("reading", sum(engine.counts(live)), "documents").over(engine.scan(live)):
            shards.append(shard)
            yield original

    with contextlib.closing(Originals()) as originals:
        documents = originals.store_and_parse(scanned())
        if (first := next(documents, None)) is None:
            yield None
            return
        with read_corpus(itertools.chain([first], documents), like=layout_of(view.bundle)) as corpus:
            yield LiveDocuments(corpus, originals, shards)


def schema_of_copy(engine: Engine, view: View, corpus: Corpus) -> Schema:
    """The schema for new indices that hold the generation's documents, with the fields that writes have brought."""
    schema = engine.with_late_fields(view.generation, view.bundle.schema)
    schema = replace(schema, copied=schema.copied and schema.copied | {"writes": 0})
    if schema.types_new_fields:
        return schema
    # In formats 1 and 2 only some shards may have gained a field. The build types it alike in all.
    return replace(schema, field_types=corpus.field_types | dict(schema.field_types))
