"""The user's own index, searched as an application searches it."""

import contextlib
from collections.abc import Sequence

from mico_os.dsl.vectors import exhaustive_body, searches_in, with_neighbours
from mico_os.engines import steps
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete
from mico_os.errors import UsageError
from mico_os.evaluation.replay.truth import Found, Request, Truth, find_truth, first_page
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.records import Json, without
from mico_os.search.query import MAX_WINDOW, make_query

_MAX_NEIGHBOURS = 500  # each becomes a clause of the search for the truth


def plain_body(text: str, fields: Sequence[str]) -> Json:
    if len(fields) == 1 and "^" not in fields[0]:
        return {"query": {"match": {fields[0]: text}}}
    return {"query": {"multi_match": {"query": text, "fields": list(fields), "type": "most_fields"}}}


class OrdinaryIndex:
    """A text is searched for in `text_fields`."""

    def __init__(self, cluster: Cluster, index: str, text_fields: Sequence[str] = (), window: int = MAX_WINDOW) -> None:
        self._cluster, self._index, self._fields, self._window = cluster, index, text_fields, window
        self._path = f"/{index_path(index)}/_search"
        self.documents: int = self.send({"size": 0, "track_total_hits": True})["hits"]["total"]["value"]

    def send(self, body: Json, **params: str) -> Json:
        def attempt() -> Json:
            if not is_complete(response := self._cluster.send_once(steps.Request("POST", self._path, body, params))):
                raise Fault(f"some shards of {self._index} did not answer", passing=True)
            return response

        return self._cluster.persist(attempt)

    def _body(self, request: Request) -> Json:
        return plain_body(request, self._fields) if isinstance(request, str) else first_page(request)

    def search(self, request: Request, **keys: str) -> Found:
        """`keys` are added to the body."""
        response = self.send(self._body(request) | keys)
        return Found.of(response, self.documents, response["_shards"]["total"])

    def truth(self, request: Request) -> Truth:
        """With statistics over all its shards, which its everyday searches only approximate."""
        body = self._with_exact_neighbours(self._body(request))
        params = {} if body.keys() & {"knn", "retriever"} else {"search_type": "dfs_query_then_fetch"}  # it is implied
        return find_truth(body, lambda each: self.send(each, **params), self._window)

    def _with_exact_neighbours(self, body: Json) -> Json:
        """Each `knn` becomes its `k` nearest documents in all shards together."""
        with contextlib.suppress(UsageError):
            query = make_query(None, body=body)
            if query.facts.joins_vectors or (query.facts.vector and query.facts.vector.k):
                searches, found = searches_in(body, query.size), []
                for search in searches:
                    count = min(search.k or 0, _MAX_NEIGHBOURS)
                    hits = self.send(exhaustive_body({"size": count, "_source": False}, search, count))["hits"]["hits"]
                    found.append([(hit["_id"], hit["_score"]) for hit in hits])
                whole = without(body, "knn", "retriever") | {"query": with_neighbours(query.clause, searches, found)}
                is_cut = any((each.k or 0) > _MAX_NEIGHBOURS for each in searches)
                return whole | ({"track_total_hits": False} if is_cut else {})
        return body
