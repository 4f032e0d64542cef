"""Sorts a corpus into the spool of its shards, on all cores."""

import contextlib
import logging
from typing import NamedTuple

import orjson

from mico_os.errors import Rejection
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.spool import ShardSpool
from mico_os.inputs.documents.corpus import Corpus, Stretch
from mico_os.model.model import document_keys_of
from mico_os.running.processes import in_processes, workers_for
from mico_os.running.progress import Progress
from mico_os.text.counting import Array
from mico_os.training.placement.placement import Placement
from mico_os.writes.writer import id_too_long

log = logging.getLogger(__name__)


class _Encoded(NamedTuple):
    keys: Array
    ids: list[str]
    sources: list[bytes]
    text_lengths: list[int]
    rejected: dict[int, Rejection]  # by position. These are in `keys` alone


def _encoded(stretch: Stretch) -> _Encoded:
    documents = stretch.documents()
    rejected = {at: fault for at, each in enumerate(documents) if (fault := id_too_long(each.id))}
    kept = [each for at, each in enumerate(documents) if at not in rejected] if rejected else documents
    return _Encoded(
        document_keys_of(documents),
        [each.id for each in kept],
        [orjson.dumps(each.source) for each in kept],
        [sum(map(len, each.texts)) for each in kept],
        rejected,
    )


def sort_by_shard(
    corpus: Corpus, originals: Originals | None, placement: Placement, spool: ShardSpool
) -> list[Rejection]:
    """Where the corpus has `originals`, those are spooled."""
    log.info("placing %s documents", f"{len(corpus):,}")
    rejected, unread, progress = list[Rejection](), iter(originals or ()), Progress("sorting by shard", len(corpus))
    with contextlib.closing(in_processes(_encoded, corpus.stretches(), workers_for(corpus.size))) as stretches:
        for keys, ids, sources, text_lengths, faults in progress.over(stretches, lambda each: len(each.keys)):
            shards = [shard for at, shard in enumerate(placement.next_shards(keys).tolist()) if at not in faults]
            pairs = zip(ids, sources, strict=True)
            entries = (
                originals.find(unread, key, source) if originals else (key, source, None) for key, source in pairs
            )
            spool.add(entries, shards, text_lengths)
            rejected += faults.values()
    return rejected
