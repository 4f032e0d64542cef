"""`mico_os.export`: every live document once, as it was written, while writes go on.

The engine gives a snapshot of each shard, but takes them at slightly different moments. A document that was written
between those moments may be in two of them, or in none. The journal names those documents, so they are left out of the
snapshots and read by id. Only they are held in memory.
"""

import contextlib
import itertools
import json
import logging
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import orjson

from mico_os.engines.auth import Auth
from mico_os.engines.verbatim import Original, parsed
from mico_os.errors import InputError, UsageError
from mico_os.generations.connect import Folder, connect
from mico_os.generations.opensearch.definition.shard_definition import ordinary_definition
from mico_os.generations.protocol import Engine, StoredDocument
from mico_os.generations.view import REFRESH_SECONDS, View, ViewCache
from mico_os.inputs import as_id
from mico_os.records import Json
from mico_os.running.progress import Progress
from mico_os.writes.closing import newest_copies
from mico_os.writes.lookup import Lookup
from mico_os.writes.writer import BATCH, batched

log = logging.getLogger(__name__)

_ENVELOPE_KEYS = frozenset({"_op_type", "doc_as_upsert"})  # a reader takes a line with one of these for an action


def export(
    name: str,
    *,
    bulk: bool = False,
    mapping: Folder | None = None,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Iterator[Json]:
    """Every live document of `name` once, in a form that `index` and `upsert` read back. It connects on first use.

    A document whose field `id` holds its id comes as it is, and any other as {"_id": ..., "_source": ...}. With `bulk`,
    all are actions for `opensearchpy.helpers.bulk`. `mapping` names a file to write the settings and mappings to.
    """
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        for line in export_lines(target, "action" if bulk else "document", mapping):
            yield json.loads(line)


def export_lines(engine: Engine, form: str, mapping: Folder | None) -> Generator[bytes, None, None]:
    """`form` is "document", "action", or "bulk" for two lines each. Every source keeps its bytes."""
    views = ViewCache(engine, REFRESH_SECONDS)
    view = views.renew()
    if mapping is not None:
        definition = ordinary_definition(engine.with_late_fields(view.generation, view.bundle.schema))
        try:
            Path(mapping).write_text(json.dumps(definition, indent=2) + "\n")
        except OSError as error:
            raise UsageError(f"cannot write the mapping to {mapping}: {error.strerror}") from None
    may_be_bare, count = form == "document" and view.bundle.schema.id_field == "id", 0
    with contextlib.closing(live_documents(engine, views)) as documents:
        for key, source, routing in Progress("exporting", sum(view.bundle.sizes), "documents").over(documents):
            head = {"_id": key} | ({"routing" if form == "bulk" else "_routing": routing} if routing else {})
            if form == "bulk":
                yield b"%b\n%b\n" % (orjson.dumps({"index": head}), source)
            elif may_be_bare and not routing and _names_itself(key, source):
                yield source + b"\n"
            else:
                head = {"_op_type": "index"} | head if form == "action" else head
                yield b'%b,"_source":%b}\n' % (orjson.dumps(head)[:-1], source)
            count += 1
    log.info("exported %s %s", f"{count:,}", "document" if count == 1 else "documents")


def _names_itself(key: str, source: bytes) -> bool:
    document = parsed(source)
    try:
        return as_id(document.get("id")) == key and _ENVELOPE_KEYS.isdisjoint(document)
    except InputError:
        return False


def live_documents(engine: Engine, views: ViewCache) -> Generator[Original, None, None]:
    """Each as it was at some moment since the call. One that is added or deleted meanwhile may be among them or not."""
    view = views.renew()
    position, batches = view.journal.position, list(view.journal.open.values())
    scanned = (original for _, original in engine.scan(view.generation))
    first = list(itertools.islice(scanned, 1))  # the snapshots exist from here on
    written = set[str]().union(*(entry.locked for entry in (*batches, *view.journal.read().since(position))))
    lookup = Lookup(engine, views)
    for ids in batched(sorted(written), BATCH):
        yield from map(_original, lookup.documents(ids).values())
    rest = (each for each in itertools.chain(first, scanned) if each.id not in written)
    may_hold_duplicates = view.generation.start is None or view.has_gap or view.unlogged_version
    yield from _without_duplicates(engine, view, rest) if may_hold_duplicates else rest


def _original(copy: StoredDocument) -> Original:
    return Original(copy.id, copy.source, copy.routing)


def _without_duplicates(engine: Engine, view: View, documents: Iterator[Original]) -> Iterator[Original]:
    """A restore, or a crash of an earlier release, can leave a document in two shards with no word in the journal."""
    doubled: set[str] = set()
    for batch in batched(documents, BATCH):
        copies = engine.locate(view.generation, [each.id for each in batch], sources=True)
        newest = newest_copies(copies)
        new = {copy.id for copy in copies if copy is not newest[copy.id]} - doubled
        doubled |= new
        yield from (_original(newest[key]) for key in new)
        yield from (each for each in batch if each.id not in doubled)
