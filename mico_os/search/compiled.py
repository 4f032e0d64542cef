"""One search's queries, compiled. This is where the compiler's questions about tokens are put to the engine."""

import collections
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mico_os.engines.steps import Steps
from mico_os.generations.protocol import Engine, Search
from mico_os.generations.view import View
from mico_os.inputs.values import has_loose_accents
from mico_os.records import Json, listed
from mico_os.scoring.clauses.match import MAX_CLAUSES
from mico_os.scoring.compiler import Compiler
from mico_os.scoring.context import Fields, fields_of
from mico_os.scoring.nodes import Bool, Filter, Node, Verbatim
from mico_os.scoring.tokens import TokenSource
from mico_os.scoring.writers import write_request, write_unscored
from mico_os.search.accents import with_joined_accents
from mico_os.search.own_names import with_index_filters, with_liked_documents
from mico_os.search.query import MAX_WINDOW, Query
from mico_os.text.analyzer import analyzer_for

_MOST_QUESTIONS = 64  # requests to `_analyze` for one search. Texts past them are left to the engine
_SPARE_CLAUSES = 24  # for what an engine wraps around a query


@dataclass(slots=True)
class Compiled:
    query: Query  # with its own names resolved
    clause: Json  # what one index would be sent
    node: Node
    post_filter: Node | None
    rescorers: list[Node]
    notes: Compiler
    shortened: bool  # words were left out of a text that no engine would take whole

    @property
    def shape(self) -> str:
        return f"{zlib.crc32(repr(sorted(self.notes.shape)).encode(errors='replace')):08x}"

    @property
    def needs_dfs(self) -> bool:
        return self.query.needs_scores and any(each.needs_dfs for each in (self.node, *self.rescorers))

    def body(self, view: View, options: Json, shards: Sequence[int], skipping: bool) -> tuple[Json, bool, bool]:
        """The request for these shards; whether it needs DFS; and whether its answer may differ from one index's."""
        query, dfs = self.query, False
        body = options | ({"post_filter": write_unscored(self.post_filter)} if self.post_filter else {})
        approximate = self.shortened or self.node.unsure or bool(self.post_filter and self.post_filter.unsure)
        if not query.needs_scores:
            body["query"] = write_unscored(Filter(self.clause, self.node))
        elif not view.bundle.fields:  # format 1 with the user's own analyzers: nothing was counted or corrected
            body["query"], dfs = self.clause, True
            approximate |= len(shards) < view.generation.shards
        elif "knn" in options and self.node.local:  # the engine then runs DFS unasked, which boosts must not add to
            body["query"], approximate = self.clause, True
        else:
            skipping &= "highlight" not in options  # a word is highlighted even where its clause as a whole fails
            clauses, dfs, bent = write_request([self.node, *self.rescorers], view.generation, shards, skipping)
            body["query"], approximate = clauses[0], approximate or bent
            if self.rescorers and "rescore" in body:
                pairs = zip(listed(body["rescore"]), clauses[1:], strict=True)
                body["rescore"] = [each | {"query": each["query"] | {"rescore_query": new}} for each, new in pairs]
        if query.clause is None and query.text is None and not query.filters and body.keys() & {"knn", "retriever"}:
            del body["query"]  # these stand in place of a query
        elif "sort" in body and body["query"] == {"match_all": {}}:
            # OpenSearch 3.9 takes a short cut for the bare clause, which loses documents that lack the sort's field.
            body["query"] = {"bool": {"must": body["query"]}}
        return body, dfs and "knn" not in options, approximate


def compile_query(engine: Engine, view: View, query: Query, sure: bool) -> Steps[Compiled]:
    """With `sure`, the engine is asked for tokens wherever ours may differ, so that more shards can be ruled out."""
    fields = fields_of(view, engine.scores_corpus_wide)
    if defined := [name for key in ("runtime_mappings", "derived") for name in query.options.get(key) or ()]:
        fields = fields.with_defined(defined)
    query = yield from _with_own_names(engine, view, _with_joined_accents(view, query))
    source, asked = TokenSource(fields.tokens, sure), 0
    while True:
        compiled = _compile(Compiler(fields, source), query)
        if not (questions := source.questions()):
            return compiled
        for asked, question in enumerate(questions, asked + 1):  # noqa: B020
            found = (yield from engine.analyze(view.generation, question.request)) if asked <= _MOST_QUESTIONS else None
            source.answer(question, found)


def _compile(compiler: Compiler, query: Query) -> Compiled:
    filters = [compiler.filter(each) for each in query.filters]
    clause, shortened = query.clause, False
    if clause is None:
        room = MAX_CLAUSES - _SPARE_CLAUSES - sum(each.leaves for each in filters)
        clause, shortened = _text_clause(compiler.fields, query.text, room)
    node = Verbatim(clause) if query.neighbours else compiler.scoring(clause)
    if filters:
        node, clause = Bool(must=[node], filters=filters), {"bool": {"must": clause, "filter": query.filters}}
    options, rescorers = query.options, []
    post_filter = compiler.filter(options["post_filter"], steering=False) if "post_filter" in options else None
    if query.is_rescored:
        rescorers = [compiler.scoring(each["query"]["rescore_query"]) for each in listed(options["rescore"])]
    return Compiled(query, clause, node, post_filter, rescorers, compiler, shortened)


def _text_clause(fields: Fields, text: str | None, room: int) -> tuple[Json, bool]:
    """Any word in any text field, with the fields' scores added up. Also returns whether words had to be left out."""
    if text is None:
        return {"match_all": {}}, False
    names: dict[str | None, list[str]] = {}
    for own, form in zip(fields.schema.text_fields, fields.analysed_forms, strict=True):
        names.setdefault(form.nested if form else None, []).append(str(own._replace(name=form.name) if form else own))
    texts, shortened = _fitting(fields, text, max(room // len(fields.analysed_forms), 1))
    clauses = []
    for nested, own_names in names.items():
        for times, words in texts.items():
            spec = {"query": words, "fields": list(dict.fromkeys(own_names)), "type": "most_fields"}
            clause = {"multi_match": spec | ({"boost": times} if times > 1 else {})}
            clauses.append({"nested": {"path": nested, "query": clause, "score_mode": "max"}} if nested else clause)
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": clauses}}, shortened


def _fitting(fields: Fields, text: str, most: int) -> tuple[dict[int, str], bool]:
    """The text, by how often its words count. Of too many words, the rarest are kept."""
    if len(text) <= most or len(words := analyzer_for(fields.schema.language).words(text)) <= most:
        return {1: text}, False
    counted = [own for form in fields.analysed_forms if form and (own := fields.statistics.fields.get(form.name))]
    times, written = collections.Counter(word.term for word in words), {word.term: word.text for word in words}
    holders = {term: sum(each.stats_of(term).documents for each in counted) for term in times}
    ranked = sorted(holders, key=lambda term: (not holders[term], holders[term]))
    texts: dict[int, list[str]] = {}
    for term in ranked[:most]:
        texts.setdefault(times[term], []).append(written[term])
    # Under the user's own analyzer, a word that looks unknown here may not be.
    shortened = any(holders[term] or fields.schema.definition for term in ranked[most:])
    return {count: " ".join(own) for count, own in texts.items()}, shortened


def _with_joined_accents(view: View, query: Query) -> Query:
    """The copy of an index holds its text as it was written."""
    parts = [query.text, query.clause, query.filters, query.options.get("post_filter")]
    if view.bundle.schema.source_names or not has_loose_accents(repr(parts)):
        return query
    text, clause, filters, post_filter = with_joined_accents(view, parts)
    options = query.options | ({"post_filter": post_filter} if post_filter else {})
    return replace(query, text=text, clause=clause, filters=filters, options=options)


def _with_own_names(engine: Engine, view: View, query: Query) -> Steps[Query]:
    if query.clause is None and not query.filters and not query.options:
        return query
    schema, generation = view.bundle.schema, view.generation
    parts = [query.clause, query.filters, query.options]
    written, names = repr(parts), (engine.name, *schema.source_names)

    def fetch(ids: list[str]) -> Steps[dict[str, Json]]:
        body = {"query": {"ids": {"values": ids}}, "from": 0, "size": min(2 * len(ids), MAX_WINDOW)}
        search = Search(range(generation.shards), lambda _: body, "mico", query.allow_partial, False, query.timeout)
        answer = yield from engine.search(generation, schema, search)
        return {hit["_id"]: hit["_source"] for hit in answer.response["hits"]["hits"]}

    if "'_index'" in written:
        parts = with_index_filters(parts, names, schema.mixed_names, generation.prefix)
    if "'more_like_this'" in written:
        parts = yield from with_liked_documents(parts, (*names, *schema.mixed_names), fetch)
    clause, filters, options = parts
    return replace(query, clause=clause, filters=filters, options=options)  # type: ignore[arg-type]
