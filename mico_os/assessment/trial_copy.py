"""The copy that an assessment builds, and removes."""

import contextlib
import logging
import secrets
from collections.abc import Iterator

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.errors import ConflictError, MicoError, NotFoundError
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.view import ViewCache
from mico_os.indexing.following.notes import has_been_followed
from mico_os.indexing.maintenance import drop
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.proxy.settings import copy_name
from mico_os.records import Json

log = logging.getLogger(__name__)


@contextlib.contextmanager
def trial_name(cluster: Cluster, source: SourceIndex, keep: bool, where: Json) -> Iterator[str]:
    """The name to build under. One that is kept is where `serve` looks, and any other collides with nothing."""
    name = copy_name(source.name) if keep else f"assess-{secrets.token_hex(3)}"
    existed = keep and _holds_a_copy(OpenSearchEngine(name, cluster), source)
    log.info("building a %s as %s", "copy" if keep else "trial copy", name)
    is_wanted = existed
    try:
        yield name
        is_wanted = keep
    finally:
        if not is_wanted:
            _remove(name, where)


def _holds_a_copy(engine: OpenSearchEngine, source: SourceIndex) -> bool:
    """Refuses a name whose documents a new copy would replace."""
    try:
        view = ViewCache(engine, 0).current()
    except NotFoundError:
        return engine.store.read() is not None
    if source.name not in view.bundle.schema.source_names or (
        view.writes_since_index != 0 and not has_been_followed(engine)
    ):
        raise ConflictError(f"{engine.name!r} holds documents of its own, which --keep would replace; leave that out")
    return True


def _remove(name: str, where: Json) -> None:
    log.info("removing the trial copy")
    try:
        drop(name, **where)
    except NotFoundError:
        pass
    except (MicoError, KeyboardInterrupt) as error:
        log.warning("the trial copy remains; `mico-os drop %s` removes it", name)
        if isinstance(error, KeyboardInterrupt):
            raise
