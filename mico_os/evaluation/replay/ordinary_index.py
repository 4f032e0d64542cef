"""The user's own index, searched as an application searches it."""

from collections.abc import Sequence

from mico_os.engines import steps
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete
from mico_os.evaluation.replay.truth import Found, Request, Truth, find_truth, first_page
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.records import Json
from mico_os.search.query import MAX_WINDOW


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
        return find_truth(
            self._body(request), lambda body: self.send(body, search_type="dfs_query_then_fetch"), self._window
        )
