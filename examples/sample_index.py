"""Makes what the tutorial starts from: an ordinary index of Python's own docstrings, and a query log.

The log is made up. The words of a function's name stand for a query, and its docstring for the click.
"""

import csv
import os
import re

from opensearchpy import OpenSearch, helpers

from mico_os_cli.demo_corpus import standard_library_docstrings

INDEX, SHARDS = "docstrings", 32

client = OpenSearch(os.environ["MICO_OS_URL"], timeout=120)
if client.indices.exists(index=INDEX):
    raise SystemExit(f"the index {INDEX} exists already")
documents = list(standard_library_docstrings())
fields = {"id": {"type": "keyword"}, "module": {"type": "keyword"}, "text": {"type": "text", "analyzer": "english"}}
settings = {"number_of_shards": SHARDS, "number_of_replicas": 0}
client.indices.create(index=INDEX, body={"settings": settings, "mappings": {"properties": fields}})
helpers.bulk(client, ({"_index": INDEX, "_id": each["id"], "_source": each} for each in documents))
client.indices.refresh(index=INDEX)

names = ((re.findall("[A-Z]?[a-z]+", each["id"].rpartition(".")[2]), each["id"]) for each in documents)
clicks = [(" ".join(words).lower(), key) for words, key in names if len(words) > 1]
with open("clicks.csv", "w", newline="", encoding="utf-8") as file:
    csv.writer(file).writerows([("query", "doc_id"), *clicks])
print(f"{INDEX} has {len(documents):,} documents in {SHARDS} shards. Wrote clicks.csv.")
