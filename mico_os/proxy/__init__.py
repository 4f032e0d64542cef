"""HTTP in and out: `mico-os serve`, between an application and its cluster.

`supervisor.py` starts the workers, and one process that builds the copies and follows their sources. In a worker:

1. `http/server.py` reads a request, and `worker.py` passes all but searches through, by `upstream.py`. After a write
   with `refresh`, `freshness.py` has the source answer until the copy has that write.
2. `searching/search_request.py` turns the URL and the body into a query, and `callers.py` clears the caller.
   `served_index.py` plans as the client does, compares the plan's price with the source's, and runs it with the
   caller's headers. `paging/` remembers first pages and rewrites later ones, and `sampling/` measures the overlap.
3. Any of them may raise `Declined`, and `endpoints.py` then passes the request to the source.
"""
