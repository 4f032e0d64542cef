"""An application's life with Haystack's OpenSearch store: python with_haystack.py PROXY_URL INDEX"""

import json
import sys
import time
import urllib.request

from haystack import Document
from haystack.document_stores.types import DuplicatePolicy
from haystack_integrations.components.retrievers.opensearch import OpenSearchBM25Retriever
from haystack_integrations.document_stores.opensearch import OpenSearchDocumentStore

url, index = sys.argv[1:]
store = OpenSearchDocumentStore(hosts=url, index=index, embedding_dim=3, method={"name": "hnsw", "engine": "lucene"})
retriever = OpenSearchBM25Retriever(document_store=store, top_k=50, fuzziness=0)


def fill(size):
    texts = (f"topic{n % 8} word{n % 8}x{n % 5}" for n in range(size))
    store.write_documents([Document(id=str(n), content=text, embedding=[n, 1.0, 0.5]) for n, text in enumerate(texts)])


def served_by_shards():
    with urllib.request.urlopen(f"{url}/_mico/status") as response:
        return json.load(response)["indices"][index]["searches"]["shards"]


def expect(word, count):
    """Every answer must be right, from the first on, and in the end the shards must give it."""
    before = served_by_shards()
    for _ in range(4000):
        assert len(retriever.run(query=word)["documents"]) == count
        if served_by_shards() > before:
            return
        time.sleep(0.05)
    raise AssertionError("the shards never answered")


fill(160)
expect("topic1", 20)
store.write_documents([Document(id="1", content="zeppelin")], policy=DuplicatePolicy.OVERWRITE)
expect("zeppelin", 1)
store.delete_documents(["9"])
expect("topic1", 18)
store.delete_all_documents(recreate_index=True)
fill(240)
expect("topic1", 30)
assert store.count_documents() == 240
