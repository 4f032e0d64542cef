"""A search backend. Index something, then run it:

    pip install fastapi uvicorn
    mico-os demo
    SEARCH_NAME=stdlib-demo uvicorn examples.fastapi_app:app

MICO_OS_URL and the other MICO_OS_ variables choose the cluster, as they do for the command line.
"""

import contextlib
import logging
import os
from collections.abc import AsyncIterator
from typing import Annotated, Any

from fastapi import Body, FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse

from mico_os import AsyncClient, Cost, InputError, MicoError, QueryError, RejectedError, UsageError

log = logging.getLogger("search")


def record_cost(cost: Cost) -> None:
    log.info("%d shards, %.0f%% of the documents, %.1f ms", cost.shards, 100 * cost.documents_share, cost.total_ms)


@contextlib.asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with AsyncClient(os.environ.get("SEARCH_NAME", "products"), on_cost=record_cost) as app.state.client:
        await app.state.client.refresh()  # fail now, not at the first request
        yield


app = FastAPI(lifespan=lifespan)


@app.exception_handler(MicoError)
async def explain(request: Request, error: MicoError) -> JSONResponse:
    if isinstance(error, InputError | QueryError | RejectedError | UsageError):
        return JSONResponse({"detail": str(error)}, 400)
    log.error("search is failing: %s", error)  # it names hosts and indices, which callers should not see
    return JSONResponse({"detail": "search is unavailable"}, 503)


@app.get("/search")
async def search(q: str, brand: str | None = None, page: Annotated[int, Query(ge=1)] = 1) -> dict[str, Any]:
    clause = {"term": {"brand": brand}} if brand else None
    result = await app.state.client.search(q, filter=clause, size=10, from_=10 * (page - 1))
    return {
        "hits": [{"id": hit.id, "score": hit.score, "document": hit.source} for hit in result.hits],
        "total": result.total,
        "total_is_exact": result.total_is_exact,
    }


@app.put("/documents/{identifier}", status_code=204)
async def put(identifier: str, document: Annotated[dict[str, Any], Body()]) -> None:
    await app.state.client.upsert([{**document, "id": identifier}])


@app.delete("/documents/{identifier}", status_code=204)
async def delete(identifier: str) -> None:
    if not await app.state.client.delete([identifier]):
        raise HTTPException(404, "no such document")
