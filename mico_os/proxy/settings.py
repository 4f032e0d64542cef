"""The options of `mico-os serve`, as each of its processes gets them."""

import os
import re
import secrets
import ssl
import zlib
from dataclasses import dataclass, field
from pathlib import Path

from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.errors import UsageError
from mico_os.generations.manifest import MAX_NAME_LENGTH
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.model.selection import DEFAULT_COVERAGE


@dataclass(frozen=True, kw_only=True)
class ProxySettings:
    names: tuple[str, ...]
    url: str = field(repr=False)  # it may hold a password
    auth: Auth
    host: str = "127.0.0.1"
    port: int = 9201
    shards: int | None = None
    max_replicas: int | None = None
    coverage: float = DEFAULT_COVERAGE
    shadow: bool = False
    exact_totals: bool = False
    ignore_cost: bool = False
    max_lag: float = 5.0
    sample: float | None = None
    record: bool = True
    workers: int = 1
    tls_cert: str | None = None
    tls_key: str | None = None
    folder: Path = Path(os.devnull)  # private to this run, for recorded bodies. The default stands for none
    identity: str = field(default_factory=lambda: secrets.token_hex(6))  # among the proxies of a cluster

    def engine(self, name: str) -> OpenSearchEngine:
        """The copy of this index, reached with the proxy's own credentials."""
        return OpenSearchEngine(copy_name(name), Cluster(self.url, self.auth))

    def server_tls(self) -> ssl.SSLContext | None:
        if not (self.tls_cert or self.tls_key):
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.tls_cert or "", self.tls_key, password="")
        except OSError as error:
            raise UsageError(f"cannot use the certificate {self.tls_cert} with its key: {error.strerror}") from None
        return context

    def recorded(self, name: str) -> Path:
        """The folder of this index's recorded bodies."""
        return self.folder / "bodies" / copy_name(name)


def copy_name(name: str) -> str:
    """The index's own name, unless that has characters which ours cannot."""
    plain = re.sub(r"[^a-z0-9._-]", "-", name).lstrip("._-")
    if plain == name and len(name) <= MAX_NAME_LENGTH:
        return name
    return f"{plain[:20]}{zlib.crc32(name.encode(errors='replace')):08x}"
