"""Warns before `index` replaces live writes, of which the name may hold the only copy."""

import contextlib
import logging

from mico_os.errors import MicoError
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.indexing.following.notes import has_been_followed
from mico_os.inputs.messages import plural

log = logging.getLogger(__name__)


def warn_of_replaced_writes(engine: Engine, from_index: str | None) -> None:
    with contextlib.suppress(MicoError):  # there is no generation yet, or a broken one that this build makes good
        # The writes to a proxy's copy came from its source, which still has them.
        if from_index and isinstance(engine, OpenSearchEngine) and has_been_followed(engine):
            return
        view = View.of_live(engine)
        if (count := view.writes_since_index) != 0:
            log.warning(
                "this replaces %s made to %r since it was indexed. To train again and keep them, use `mico-os retrain "
                "%s`. After this build, `mico-os rollback %s` brings them back",
                plural(count, "live write") if count else f"the live writes ({view.writes:,} since the last sync)",
                *[engine.name] * 3,
            )
