"""Each kind of vector search that a framework makes: python with_frameworks.py FRAMEWORK URL INDEX VECTORS_FILE

It runs where the frameworks are installed, and prints how many searches it made.
"""

import functools
import json
import os
import sys
from pathlib import Path

os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "False"
framework, url, index, file = sys.argv[1:]
vectors = json.loads(Path(file).read_text())

if framework == "langchain":
    from langchain_community.vectorstores import OpenSearchVectorSearch

    store, cheap = OpenSearchVectorSearch(url, index, None, engine="lucene"), {"range": {"price": {"lt": 500}}}
    search = functools.partial(store.similarity_search_by_vector, vector_field="embedding", text_field="content")
    kinds = [{}, {"k": 10}, {"k": 20}, {"boolean_filter": cheap}, {"efficient_filter": cheap}]
    kinds += [{"score_threshold": 0.55}, {"search_type": "script_scoring", "space_type": "cosinesimil"}]
    searches = [functools.partial(search, **kind) for kind in kinds]
else:
    from haystack_integrations.components.retrievers.opensearch import OpenSearchEmbeddingRetriever
    from haystack_integrations.document_stores.opensearch import OpenSearchDocumentStore

    store = OpenSearchDocumentStore(hosts=url, index=index, embedding_dim=len(vectors[0]), create_index=False)
    cheap = {"field": "meta.price", "operator": "<", "value": 500}
    kinds = [{}, {"filters": cheap}, {"filters": cheap, "efficient_filtering": True}]
    searches = [functools.partial(OpenSearchEmbeddingRetriever(document_store=store).run, **kind) for kind in kinds]

for vector in vectors:
    for each in searches:
        each(vector)
print(len(vectors) * len(searches))
