"""A URL and credentials, turned into the arguments of an opensearch-py transport."""

import base64
import logging
import ssl
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import orjson
from opensearchpy import JSONSerializer, SerializationError

from mico_os.engines.auth import Auth, with_environment
from mico_os.errors import UsageError
from mico_os.records import Json

log = logging.getLogger(__name__)

_CONNECTIONS = 32
_TIMEOUT_SECONDS = 30


class _QuickSerializer(JSONSerializer):
    def loads(self, s: str) -> Any:
        try:
            return orjson.loads(s)
        except orjson.JSONDecodeError:
            return super().loads(s)  # which also takes lone surrogates

    def dumps(self, data: Any) -> Any:
        if not isinstance(data, bytes):
            raise SerializationError("bodies are encoded before they get here")
        return data


class TransportOptions(NamedTuple):
    arguments: Json
    for_asyncio: Json  # those that differ there
    place: str
    secrets: list[str]
    signs_in: bool


def transport_options(url: str, auth: Auth | None) -> TransportOptions:
    """`url` may list several nodes, with commas between them."""
    auth = auth or Auth()
    hosts, places = [], []
    for address in _addresses(url):
        try:
            parts = urlsplit(address)
            port = parts.port or (443 if parts.scheme == "https" else 80)
            if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.path + parts.query:
                raise ValueError
            if parts.fragment:
                raise ValueError
        except ValueError:
            # The URL is not repeated: it may hold a password.
            raise UsageError(
                "the cluster's URL must look like https://host:9200, with any password percent-encoded"
            ) from None
        if parts.username and not auth.username:
            auth = replace(auth, username=unquote(parts.username), password=unquote(parts.password or "") or None)
        prefix = parts.path.rstrip("/")
        hosts.append({"host": parts.hostname, "port": port, "use_ssl": parts.scheme == "https", "url_prefix": prefix})
        places.append(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{prefix}")
    auth = with_environment(auth)
    arguments: Json = {
        "hosts": hosts,
        "serializer": _QuickSerializer(),
        "pool_maxsize": _CONNECTIONS,
        "timeout": _TIMEOUT_SECONDS,
        "max_retries": 0,  # ours back off
        "retry_on_timeout": True,  # with no retries, this only makes it pass over a node that hung
    }
    if any(host["use_ssl"] for host in hosts):
        arguments["ssl_context"] = tls_context(auth)
    if sum(map(bool, (auth.username, auth.api_key, auth.aws_region))) > 1:
        raise UsageError("choose one way to sign in: a user name, an API key or an AWS region")
    token, for_asyncio = "", dict[str, Any]()
    if auth.aws_region:
        arguments["http_auth"], for_asyncio = _aws_signing(auth.aws_region)
    elif auth.username:
        token = _base64(f"{auth.username}:{auth.password or ''}")
        arguments["headers"] = {"authorization": f"Basic {token}"}
    elif auth.api_key:
        token = _base64(auth.api_key.strip()) if ":" in auth.api_key else auth.api_key.strip()
        if not (token.isascii() and token.isprintable()):
            raise UsageError("the API key holds a character that cannot be sent in a header")
        arguments["headers"] = {"authorization": f"ApiKey {token}"}
    secrets = [each for each in (token, auth.password, auth.api_key) if each]
    return TransportOptions(
        arguments, for_asyncio, ",".join(places), secrets, bool(token or auth.aws_region or auth.client_cert)
    )


def _addresses(url: str) -> list[str]:
    """Split only at commas that start another URL, since a password may hold one."""
    first, *others = url.strip().replace(", ", ",").split(",http")
    return [first, *(f"http{other}" for other in others)]


def _base64(text: str) -> str:
    return base64.b64encode(text.encode(errors="surrogateescape")).decode()


def tls_context(auth: Auth) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=auth.ca_file)
    except OSError as error:
        raise UsageError(f"cannot use the CA file {auth.ca_file}: {error.strerror}") from None
    if auth.client_cert:
        try:
            context.load_cert_chain(auth.client_cert, auth.client_key, password="")
        except OSError as error:
            raise UsageError(f"cannot use the client certificate {auth.client_cert}: {error.strerror}") from None
    if auth.insecure:
        log.warning("the cluster's certificate is not verified")
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


def _aws_signing(region: str) -> tuple[Any, Json]:
    try:
        import botocore.session
    except ImportError:
        raise UsageError('AWS signing needs botocore: run pip install ".[aws]" in a clone of mico-os') from None
    from opensearchpy import AsyncHttpConnection, AWSV4SignerAsyncAuth, Urllib3AWSV4SignerAuth

    credentials = botocore.session.get_session().get_credentials()
    if credentials is None:
        raise UsageError("no AWS credentials were found in the environment, a profile or an instance role")
    for_asyncio = {"http_auth": AWSV4SignerAsyncAuth(credentials, region), "connection_class": AsyncHttpConnection}
    return Urllib3AWSV4SignerAuth(credentials, region), for_asyncio
