"""The whole proxy in front of a real node: odd requests, callers who leave, and a lack of files."""

import contextlib
import json
import resource
import shutil
import ssl
from urllib.parse import urlsplit

import psutil
import pytest
import trustme
import uvloop

from mico_os.engines.auth import Auth
from mico_os.proxy.upstream import Unreachable, Upstream
from tests.support.proxy import proxy as in_front
from tests.support.pure_topics import MAPPING, about, documents
from tests.support.scripted_nodes import message
from tests.support.serving import Proxy, request, sent, wait_for

pytestmark = pytest.mark.extended
JSON = b"Content-Type: application/json"


def status_line(connection):
    with connection, connection.makefile("rb") as response:
        return response.readline().split()[1]


def workers_of(proxy):
    port = urlsplit(proxy.url).port
    children = psutil.Process(proxy.process.pid).children()
    return [each for each in children if any(own.laddr.port == port for own in each.net_connections())]


@pytest.fixture(scope="module")
def source(newest):
    return newest.ordinary(documents(), definition=MAPPING)


@pytest.fixture(scope="module")
def proxy(newest, source):
    with Proxy(newest.url, source, "--shards", 8, "--sample", 0) as proxy:
        yield proxy.wait_until_ready(source)


def test_an_odd_url_gets_the_engines_own_response(newest, source, proxy):
    for query in ("q=text:%zz", "q=text:topic1%", "q=text:größe", "q=text:" + "x" * 5000, "q=text:a#b"):
        data = message(f"GET /{source}/_search?{query}".encode())
        assert status_line(sent(proxy.url, data)) == status_line(sent(newest.url, data)), query
    assert proxy.call("GET", f"/{source}/_search?q=text:%zz").served == "source; parameter"


def test_a_body_that_is_too_large_is_refused_before_it_is_sent(proxy):
    assert status_line(sent(proxy.url, message(b"POST /_bulk", JSON, b"Content-Length: 900000000"))) == b"413"


def test_the_status_names_the_other_indices_that_are_searched(newest, source, proxy):
    other = newest.ordinary(documents(8))
    proxy.call("POST", f"/{other}/_search", about(1))
    proxy.call("POST", "/_msearch", [{"index": other}, about(1), {"index": source}, about(1)])
    proxy.call("POST", "/absent/_count", about(1))
    assert proxy.call("GET", "/_mico/status").json["not_served"] == {"indices": {other: 2}, "others": 1}
    assert other in proxy.call("GET", "/_mico/status?format=html").body.decode()


def test_a_caller_who_hangs_up_cancels_the_search_of_the_source(newest, source, proxy):
    work = "double sum = 0; for (int n = 0; n < 500000; n++) { sum += Math.tan(n + doc['rank'].value) } sum != 0"
    body = json.dumps({"query": {"script": {"script": work}}, "profile": True, "stats": ["left"]}).encode()

    def is_running():
        tasks = newest.call("GET", "/_tasks?actions=*/search&group_by=none")["tasks"]
        return any(task["headers"].get("X-Opaque-Id") == source for task in tasks)

    data = message(f"POST /{source}/_search".encode(), JSON, f"X-Opaque-Id: {source}".encode(), body=body)
    with sent(proxy.url, data):
        wait_for(is_running)
    wait_for(lambda: not is_running())
    # A cancelled task may be gone before it is seen again. One that ran to its end would have fetched its hits.
    groups = newest.call("GET", f"/{source}/_stats/search?groups=left")["_all"]["total"]["search"].get("groups", {})
    assert not any(each["fetch_total"] for each in groups.values())


@pytest.mark.parametrize("hard_limit", [256, 4096])
def test_more_callers_than_open_files_are_all_answered(newest, name, hard_limit):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, hard_limit))

    with Proxy(newest.url, name, preexec_fn=limit) as proxy:
        assert workers_of(proxy)[0].rlimit(resource.RLIMIT_NOFILE)[0] == hard_limit
        callers = [sent(proxy.url, message(b"GET /_cluster/health?wait_for_nodes=2&timeout=100ms")) for _ in range(300)]
        assert set(map(status_line, callers)) == {b"408"}


def test_a_worker_is_replaced_and_counts_on_without_the_temporary_folder(newest, name, tmp_path):
    with Proxy(newest.url, name, env={"TMPDIR": str(tmp_path)}) as proxy:
        proxy.call("GET", f"/{name}/_search")
        (folder,) = tmp_path.glob("mico-os-serve-*")
        shutil.rmtree(folder)
        (worker,) = workers_of(proxy)
        worker.kill()
        proxy.wait_for(lambda: not worker.is_running())
        assert proxy.call("GET", f"/{name}/_search").status == 404
        assert proxy.status(name)["searches"]["source"] == 2


def test_it_exits_when_no_worker_can_start(newest, name, tmp_path):
    authority, trust, certificate = trustme.CA(), ssl.create_default_context(), tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)
    authority.configure_trust(trust)
    with Proxy(newest.url, name, "--tls-cert", certificate, tls=trust) as proxy:
        with pytest.raises(ConnectionError):  # a caller without TLS is dropped
            request(proxy.url.replace("https", "http"), "GET", "/")
        certificate.unlink()
        workers_of(proxy)[0].kill()
        assert proxy.process.wait(120) == 1
        assert "cannot use the certificate" in proxy.log and "no worker has been able to start" in proxy.log


def test_a_cluster_behind_tls_must_be_trusted(newest, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")

    async def status(auth):
        with contextlib.suppress(Unreachable):
            return (await Upstream(url, auth, 1).ask("GET", "/", "", [])).status

    with in_front(newest.url, lambda _: None, context) as url:
        assert [uvloop.run(status(auth)) for auth in (Auth(ca_file=str(tmp_path / "ca.pem")), Auth())] == [200, None]
