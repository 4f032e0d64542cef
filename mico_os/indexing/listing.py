"""`mico_os.names`: what is indexed in a cluster, or in the embedded engine's folder."""

import contextlib
from dataclasses import dataclass
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.errors import EngineError, FormatError, NotFoundError
from mico_os.generations.connect import Folder, engines_of_all_names
from mico_os.generations.lifecycle import read_manifest
from mico_os.generations.protocol import Engine


@dataclass(frozen=True, kw_only=True)
class Listed:
    name: str
    generation: str | None = None  # None until its first build has finished
    created: str | None = None
    shards: int | None = None
    documents: int | None = None
    problem: str | None = None  # why some of the above is not known


def names(
    *, url: str | None = None, engine: Any = None, data_dir: Folder | None = None, auth: Auth | None = None
) -> list[Listed]:
    """Every name, in alphabetical order. It loads no model, and one broken name does not hide the others."""
    found = []
    with engines_of_all_names(url, engine, data_dir, auth) as engines:
        for each in engines:
            with contextlib.suppress(NotFoundError):  # it was dropped meanwhile
                found.append(_listed(each))
    return found


def _listed(engine: Engine) -> Listed:
    known: dict[str, Any] = {"name": engine.name}
    try:
        if (live := read_manifest(engine, hurry=True).live) is None:
            return Listed(**known, problem="no build has finished")
        known |= {"generation": live.id, "created": live.created_at, "shards": live.shards}
        return Listed(**known, documents=sum(engine.counts(live)))
    except (EngineError, FormatError) as error:
        return Listed(**known, problem=str(error))
