"""The compile stage, for a body that ranks by one vector alone."""

from typing import NamedTuple

import numpy as np

from mico_os.dsl.vectors import VectorSearch, ranking_search
from mico_os.generations.bundle import Bundle
from mico_os.scoring.compiler import Compiler
from mico_os.scoring.nodes import Bool, Node
from mico_os.search.query import Query
from mico_os.text.counting import Array

_DEFAULT_EF_SEARCH = 100  # of OpenSearch. Older releases of its lucene engine search for `k` alone


class CompiledVector(NamedTuple):
    search: VectorSearch
    filter: Node | None  # all that a neighbour must pass
    numbers: Array | None  # None where the model cannot route it
    neighbours: int | None  # how many are hits. None where the search has no such limit
    own_candidates: int  # that the engine searches each graph for in any case, which goes into prices
    # The route stage sets the rest.
    candidates: int = 0  # to ask for, where that is more than the caller does
    coverage: float | None = None  # to ask of the router, which is more than the caller asked by what the graphs miss
    depth: float = 0  # the rank, among all documents, at which its last hit is expected
    passing: Array | None = None  # the share of each shard's documents that may pass the filter


def compile_vector(compiler: Compiler, query: Query, bundle: Bundle) -> CompiledVector | None:
    # Read again, since its filters may have been rewritten. A `k` that was left out stays as the first reading set it.
    search = query.facts.vector and ranking_search(query.clause, query.options, query.facts.vector.k or 1)
    assert search
    field, router = bundle.catalog.fields.get(search.field), bundle.model.vectors
    method = field.options.get("method", {}) if field else {}
    filters = [compiler.filter(each) for each in (*search.filters, *query.filters)]
    if filters and search.form == "opensearch" and method.get("engine") == "nmslib":
        return None  # it takes no filter inside `knn`
    compiler.shape.add(f"{search.form} of {search.field}" + ", filtered" * bool(filters))
    numbers = None
    if router and field and field.name == router.field.name and router.ranks_as(search.space) and not search.is_radial:
        with np.errstate(over="ignore"):
            numbers = np.array(search.vector, np.float64).astype(np.float32)
        if len(numbers) != router.field.dimensions or not np.isfinite(numbers).all():
            numbers = None  # the engine will say what is wrong with it
    own = search.candidates
    if search.form == "opensearch" and "method_parameters" not in search.spec:
        own = max(own, int(bundle.catalog.settings.get("index.knn.algo_param.ef_search", _DEFAULT_EF_SEARCH)))
    neighbours = search.k and max(search.k - query.shown, 0)
    return CompiledVector(search, Bool(filters=filters) if filters else None, numbers, neighbours, own)
