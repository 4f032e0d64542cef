"""Chooses the engine from arguments and the environment."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.errors import UsageError
from mico_os.generations.manifest import check_name, is_name
from mico_os.generations.protocol import Engine

Folder = str | os.PathLike[str]


def cluster_url(url: str | None, engine: Any, data_dir: Folder | None) -> str | None:
    """An argument beats the environment, so `data_dir` means the embedded engine even where MICO_OS_URL is set."""
    if url and engine is not None:
        raise UsageError("give a URL or an engine object, not both")
    if url or engine is not None or data_dir is not None:
        return url or None
    return os.environ.get("MICO_OS_URL") or None


def connect(
    name: str, url: str | None = None, engine: Any = None, data_dir: Folder | None = None, auth: Auth | None = None
) -> Engine:
    check_name(name)
    url = cluster_url(url, engine, data_dir)
    if url or engine is not None:
        from mico_os.engines.opensearch.cluster import Cluster
        from mico_os.generations.opensearch.engine import OpenSearchEngine

        return OpenSearchEngine(name, Cluster(url, auth, engine))
    from mico_os.generations.embedded.engine import EmbeddedEngine

    return EmbeddedEngine(name, _data_folder(data_dir))


def _data_folder(data_dir: Folder | None) -> Path:
    default = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "mico-os"
    return Path(data_dir or os.environ.get("MICO_OS_DATA_DIR") or default).expanduser().absolute()


@contextlib.contextmanager
def engines_of_all_names(
    url: str | None, engine: Any, data_dir: Folder | None, auth: Auth | None
) -> Iterator[Iterator[Engine]]:
    """In alphabetical order. On a cluster they share one connection."""
    if (url := cluster_url(url, engine, data_dir)) or engine is not None:
        from mico_os.engines.opensearch.cluster import Cluster
        from mico_os.generations.opensearch.engine import OpenSearchEngine
        from mico_os.generations.opensearch.store import names_in

        with contextlib.closing(Cluster(url, auth, engine)) as cluster:
            yield (OpenSearchEngine(name, cluster) for name in sorted(filter(is_name, names_in(cluster))))
        return
    from mico_os.generations.embedded.engine import EmbeddedEngine
    from mico_os.generations.embedded.store import CONTROL_FILE

    folder = _data_folder(data_dir)
    names = (file.parent.name for file in folder.glob(f"*/{CONTROL_FILE}"))
    yield (EmbeddedEngine(name, folder) for name in sorted(filter(is_name, names)))
