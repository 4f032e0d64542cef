"""The compile stage: a query becomes trees that know their scores and which shards can match them."""

import functools
import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mico_os.engines.steps import Steps
from mico_os.generations.bundle import FirstPass
from mico_os.generations.protocol import Search, Searchable
from mico_os.generations.view import View
from mico_os.records import Json, listed
from mico_os.scoring.clauses.match import MAX_CLAUSES
from mico_os.scoring.compiler import Compiler
from mico_os.scoring.context import fields_of
from mico_os.scoring.nodes import Bool, Everything, Node
from mico_os.scoring.tokens import TokenSource
from mico_os.search.query import MAX_WINDOW, Query
from mico_os.search.rewriting.accents import with_joined_accents
from mico_os.search.rewriting.own_names import with_index_filters, with_liked_documents
from mico_os.search.rewriting.text_clause import text_clause
from mico_os.search.vectors.compiled import CompiledVector, compile_vector

_MOST_ANALYZE_REQUESTS = 64  # for one search. Texts past them are left to the engine
_SPARE_CLAUSES = 24  # for what an engine wraps around a query
_CACHED_SHAPES = 200


class Source(NamedTuple):
    """The ordinary index that the shards are a copy of, where it can answer too."""

    name: str
    shards: int
    aliases: Sequence[str]  # with its own name
    may_count: bool  # a request for counts goes to it where that is cheaper


class LiveIndex(NamedTuple):
    """What a search runs on."""

    engine: Searchable
    view: View
    is_current: bool = True  # the view knows of every write but those of the last moments
    source: Source | None = None
    work_limit: float = math.inf  # of compiling one query, as `Context.spend` counts it


@dataclass(slots=True)
class Compiled:
    index: LiveIndex
    query: Query  # as rewritten for the shards
    clause: Json  # what one index would be sent
    node: Node
    post_filter: Node | None
    rescorers: list[Node]
    notes: Compiler  # the words and the kinds of clause that it met, for routing
    is_shortened: bool  # words were left out of a text that no engine would take whole
    vector: CompiledVector | None = None  # where it ranks by that alone. For a `knn`, `node` is then only its filter
    first_pass: FirstPass | None = None  # set once the coverage is known

    @property
    def shape(self) -> str:
        return _hash_of_shape(frozenset(self.notes.shape))

    @property
    def knn(self) -> CompiledVector | None:
        """Its vector, unless a script ranks by that. Only then are its matches not those of `node`."""
        return self.vector if self.vector and self.vector.search.form != "script" else None

    @property
    def trusts_statistics(self) -> bool:
        """Whether they may rule shards out, and stand in for counts."""
        return self.index.is_current and not self.query.exhaustive

    @property
    def needs_dfs(self) -> bool:
        """If its scores are used."""
        return self.node.needs_dfs or any(each.needs_dfs for each in self.rescorers)

    @property
    def is_rewritten(self) -> bool:
        """False where the engine scores by the whole corpus anyway, and gets the user's own clause."""
        return not self.index.engine.scores_corpus_wide

    @property
    def matching(self) -> Node:
        """What a hit must match."""
        return Bool(must=[self.node], filters=[self.post_filter]) if self.post_filter else self.node

    def possible_shards(self, for_facets: bool = False) -> int:
        """Those that can add to the hits and the total, or to the facets."""
        shards, facts = self.index.view.statistics.every_shard, self.query.facts
        if not self.trusts_statistics or self.query.needs_all_shards or (for_facets and facts.facets_read_non_matches):
            return shards
        if self.post_filter and not for_facets:
            shards &= self.post_filter.possible_shards
        return shards & self.node.possible_shards


@functools.lru_cache(_CACHED_SHAPES)
def _hash_of_shape(parts: frozenset[str]) -> str:
    """Stored calibrations are filed under this hash, so it must never change."""
    return f"{zlib.crc32(repr(sorted(parts)).encode(errors='replace')):08x}"


def compile_query(index: LiveIndex, query: Query, ask_engine: bool) -> Steps[Compiled]:
    """With `ask_engine`, the engine gives the tokens wherever ours may differ, so that more shards can be ruled out."""
    fields = fields_of(index.view, index.engine.scores_corpus_wide)
    if query.facts.defined_fields:
        fields = fields.with_defined(query.facts.defined_fields)
    query = yield from _with_own_names(index, _with_joined_accents(index.view, query))
    tokens, sent = TokenSource(fields.tokens, ask_engine), 0
    while True:
        compiled = _compile(index, Compiler(fields, tokens, index.work_limit), query)
        if not (pending := tokens.pending_requests()):
            return compiled
        for each in pending:
            sent, found = sent + 1, None
            if sent <= _MOST_ANALYZE_REQUESTS:
                found = yield from index.engine.analyze(index.view.generation, each.request)
            tokens.answer(each, found)


def _compile(index: LiveIndex, compiler: Compiler, query: Query) -> Compiled:
    filters = [compiler.filter(each) for each in query.filters]
    clause, is_shortened = query.clause, False
    if clause is None:
        room = MAX_CLAUSES - _SPARE_CLAUSES - sum(each.leaves for each in filters)
        clause, is_shortened = text_clause(compiler.fields, query.text, room)
    vector = compile_vector(compiler, query, index.view.bundle) if query.facts.vector else None
    is_knn = vector and vector.search.form != "script"
    node = (vector.filter or Everything()) if vector and is_knn else compiler.scoring(clause)
    if filters and not is_knn:
        node, clause = Bool(must=[node], filters=filters), {"bool": {"must": clause, "filter": query.filters}}
    options, rescorers = query.options, []
    post_filter = compiler.filter(options["post_filter"], routes=False) if "post_filter" in options else None
    if query.facts.rescore_windows:
        rescorers = [compiler.scoring(each["query"]["rescore_query"]) for each in listed(options["rescore"])]
    return Compiled(index, query, clause, node, post_filter, rescorers, compiler, is_shortened, vector)


def _with_joined_accents(view: View, query: Query) -> Query:
    """The copy of an index holds its text as it was written."""
    if view.bundle.schema.source_names or (query.facts.is_ascii and (query.text or "").isascii()):
        return query
    parts = [query.text, query.clause, query.filters, query.options.get("post_filter")]
    text, clause, filters, post_filter = with_joined_accents(view, parts)
    options = query.options | ({"post_filter": post_filter} if post_filter else {})
    return replace(query, text=text, clause=clause, filters=filters, options=options)


def _with_own_names(index: LiveIndex, query: Query) -> Steps[Query]:
    if not (query.facts.filters_by_index or query.facts.likes_documents):
        return query
    schema, generation = index.view.bundle.schema, index.view.generation
    names = index.source.aliases if index.source else (index.engine.name, *schema.source_names)

    def fetch(ids: list[str]) -> Steps[dict[str, Json]]:
        body = {"query": {"ids": {"values": ids}}, "from": 0, "size": min(2 * len(ids), MAX_WINDOW)}
        search = Search(range(generation.shards), lambda _: body, None, query.allow_partial, False, query.timeout)
        (found,) = yield from index.engine.search(generation, schema, [search])
        return {hit["_id"]: hit["_source"] for hit in found.response["hits"]["hits"]}

    parts = [query.clause, query.filters, query.options]
    if query.facts.filters_by_index:
        parts = with_index_filters(parts, names, schema.mixed_names, generation.prefix)
    if query.facts.likes_documents:
        parts = yield from with_liked_documents(parts, (*names, *schema.mixed_names), fetch)
    clause, filters, options = parts
    return replace(query, clause=clause, filters=filters, options=options)  # type: ignore[arg-type]
