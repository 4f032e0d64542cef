"""Real clients, with only their URL changed, through indexing, searching, editing, deleting and reindexing."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from opensearchpy import OpenSearch, helpers

from tests.support.distributions import Distribution
from tests.support.installs import frameworks_python, installed, python_with
from tests.support.jars import MissingTool, fetch, find_jdk
from tests.support.pure_topics import MAPPING, about, documents
from tests.support.serving import Proxy

pytestmark = pytest.mark.extended
SCRIPTS = Path(__file__).parent / "clients"
RECIPES = Path(__file__).parents[2] / "docs" / "recipes.md"


def succeed(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-3000:]
    return done.stdout


def require(required, program):
    with required():
        if not shutil.which(program):
            raise MissingTool(f"{program} was not found")


def test_opensearch_py(newest, name):
    with Proxy(newest.url, name, "--shards", 8) as proxy, OpenSearch(proxy.url, http_compress=True) as client:

        def expect(body, total):
            def is_served():
                assert client.search(index=name, body=body, track_total_hits=True)["hits"]["total"]["value"] == total
                return proxy.status(name)["searches"]["shards"] > before

            before = proxy.status(name)["searches"]["shards"]
            proxy.wait_for(is_served)

        client.indices.create(index=f"{name}-1", body=MAPPING | {"aliases": {name: {}}})
        helpers.bulk(client, ({"_index": name, "_id": each["id"], **each} for each in documents()), refresh=True)
        expect(about(1), 25)
        client.update(index=name, id="d2", body={"script": "ctx._source.text = 'topic1'"}, refresh=True)
        expect(about(1), 26)
        client.delete_by_query(index=name, body={"query": {"range": {"rank": {"gte": 160}}}}, refresh=True)
        expect(about(1), 21)
        assert len(list(helpers.scan(client, about(1), index=name, size=5))) == 21
        client.indices.create(index=f"{name}-2", body=MAPPING)
        half = {"index": name, "query": {"range": {"rank": {"lt": 80}}}}
        client.reindex(body={"source": half, "dest": {"index": f"{name}-2"}}, refresh=True)
        swap = [{"remove_index": {"index": f"{name}-1"}}, {"add": {"index": f"{name}-2", "alias": name}}]
        client.indices.update_aliases(body={"actions": swap})
        expect(about(1), 11)


def run_javascript(required, place, name, package, version):
    require(required, "npm")
    folder = installed(
        f"{package}@{version}", lambda own: succeed("npm", "install", "--prefix", own, f"{package}@{version}")
    )
    with Proxy(place.url, name, "--shards", 8) as proxy:
        modules = {"NODE_PATH": str(folder / "node_modules")}
        succeed("node", SCRIPTS / "javascript.cjs", package, proxy.url, name, env=os.environ | modules)


def test_opensearchs_javascript_client(required, newest, name):
    run_javascript(required, newest, name, "@opensearch-project/opensearch", "3.9.0")


def test_elastics_javascript_client(required, elasticsearch_9, name):
    run_javascript(required, elasticsearch_9, name, "@elastic/elasticsearch", "9.0.3")


@pytest.mark.parametrize("client", ["jdk", "opensearch-java"])
def test_java(required, newest, name, client):
    jars = Distribution("", 21, ("org.opensearch.client:opensearch-java:3.2.0",))
    with required():
        java = find_jdk(jars.java) / "java"
        folder = installed("opensearch-java-3.2.0", lambda own: fetch(jars, own))
    with Proxy(newest.url, name, "--shards", 8) as proxy:
        succeed(java, "-cp", folder / "lib" / "*", SCRIPTS / "WithJava.java", client, proxy.url, name)


def test_opensearch_go(required, newest, name):
    require(required, "go")
    module = "github.com/opensearch-project/opensearch-go/v4"

    def install(folder):
        (folder / "go.mod").write_text("module application\n\ngo 1.21\n")
        succeed("go", "get", f"{module}/opensearchapi@v4.6.0", cwd=folder)

    folder = installed("opensearch-go-4.6.0", install)
    with Proxy(newest.url, name, "--shards", 8) as proxy:
        succeed("go", "run", SCRIPTS / "with_go.go", proxy.url, name, cwd=folder)


def test_curl(required, newest):
    require(required, "curl")
    source, body = newest.ordinary(documents(), definition=MAPPING), json.dumps(about(1))
    with Proxy(newest.url, source, "--shards", 8) as proxy:
        proxy.wait_until_ready(source)
        command = ["curl", "-sS", "--noproxy", "*", "-w", "\n%header{x-mico-served}", f"{proxy.url}/{source}/_count"]
        for options in (
            ["--http2"],
            ["--http1.0", "-XGET"],
            ["--compressed", "-H", "Transfer-Encoding: chunked"],
            ["--http2", "-H", "Expect: 100-continue"],
        ):
            output = succeed(*command, "-H", "Content-Type: application/json", "-d", body, *options)
            response, served = output.splitlines()
            assert (json.loads(response)["count"], served) == (25, "shards"), options


def test_haystack(knn, name):
    python = frameworks_python()
    with Proxy(knn.url, name, "--shards", 8) as proxy:
        quiet = {"HAYSTACK_TELEMETRY_ENABLED": "False"}
        succeed(python, SCRIPTS / "with_haystack.py", proxy.url, name, env=os.environ | quiet)


def test_wagtail(newest, name):
    (recipe,) = re.findall(r"```python\n(WAGTAIL.*?)```", RECIPES.read_text(), re.DOTALL)
    python = python_with("wagtail==8.1.1", "opensearch-py==3.2.0")
    with Proxy(newest.url, f"{name}wagtailcore_page", "--shards", 8) as proxy:
        succeed(python, SCRIPTS / "with_wagtail.py", proxy.url, name, recipe)
