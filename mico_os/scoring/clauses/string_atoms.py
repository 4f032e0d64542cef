"""What the two query string syntaxes are made of: words, phrases, typos and prefixes, each in some fields."""

from dataclasses import replace
from typing import Any

from mico_os.generations.catalog import Field, is_on
from mico_os.records import Json, without
from mico_os.scoring.clauses.match import Options, fuzzy_query, prefix_locations
from mico_os.scoring.clauses.multi_match import Weights, chosen_fields, multi_match, tie_breaker_of
from mico_os.scoring.context import Context
from mico_os.scoring.nodes import DisMax, Node, Verbatim, weighted
from mico_os.scoring.tokens import NotCompiled

_WHOLE_CLAUSE_OPTIONS = ("query", "boost", "_name", "minimum_should_match")


class Atoms:
    def __init__(self, context: Context, clause: str, spec: Json, kind: str, tie_breaker: Any) -> None:
        self._context, self._clause, self._spec, self._kind, self._tie = context, clause, spec, kind, tie_breaker
        self.fields, lenient = chosen_fields(context, spec)
        if clause == "query_string" and "lenient" not in spec:
            lenient |= is_on(context.fields.catalog.settings.get("index.query_string.lenient"))
        shared = ("analyzer", "fuzzy_transpositions", "auto_generate_synonyms_phrase_query")
        self.options = Options.of(
            {key: spec[key] for key in shared if key in spec}
            | {"operator": spec.get("default_operator", "or"), "lenient": lenient}
        )

    def words(self, fields: Weights, text: str) -> Node | None:
        options = (
            replace(self.options, slop=int(self._spec.get("phrase_slop", 0)))
            if "phrase" in self._kind
            else self.options
        )
        return multi_match(self._context, fields, text, self._kind, options, self._tie)

    def phrase(self, fields: Weights, text: str, slop: int) -> Node | None:
        if suffix := self._spec.get("quote_field_suffix"):
            exact = {self._context.fields.named(field.name + suffix) or field: fields[field] for field in fields}
            if len(exact) < len(fields):
                raise NotCompiled
            fields = exact
        options = replace(self.options, slop=slop, analyzer=self._spec.get("quote_analyzer", self.options.analyzer))
        tie = tie_breaker_of(self._kind, self._tie) if self._clause == "query_string" else 0
        return multi_match(self._context, fields, text, "phrase", options, tie)

    def fuzzy(self, fields: Weights, word: str, fuzziness: Any, tie_breaker: float) -> Node:
        context = self._context
        edits = replace(self.options, fuzziness=fuzziness).fuzzy(word).edits
        options = replace(
            self.options,
            fuzziness=edits,
            prefix_length=int(self._spec.get("fuzzy_prefix_length", 0)),
            max_expansions=int(self._spec.get("fuzzy_max_expansions", 50)),
        )
        nodes = []
        for field, weight in fields.items():
            if field.kind in ("text", "keyword"):
                context.note_text(field, word)
                term = context.normalized(context.analysis(field, options.analyzer), word)
                nodes.append(weighted(fuzzy_query(context, context.fields.target(field), term, word, options), weight))
            elif field.kind == "other" or field.options["type"] == "keyword" or not options.lenient:
                raise NotCompiled
        return DisMax(nodes, tie_breaker)

    def verbatim(self, fields: Weights, written: str, prefix: str | None) -> Node:
        """A part that scores no terms, as a clause of its own."""
        clause = without(self._spec, *_WHOLE_CLAUSE_OPTIONS) | {"query": written}
        held = None
        if prefix is not None and is_on(self._spec.get("analyze_wildcard")):
            # Analysed, a prefix can become nothing, or several words of which all but the last are scored.
            for field in fields:
                if field.kind == "text" and len(self._tokens_of(field, prefix)) > 1:
                    raise NotCompiled
            held = self._prefix_locations(fields, prefix, analysed=True)
        elif prefix is not None:
            held = self._prefix_locations(fields, prefix, analysed=False)
        return Verbatim({self._clause: clause}, held)

    def _tokens_of(self, field: Field, prefix: str) -> list[str]:
        analysis = self._context.analysis(field, self.options.analyzer)
        return [token.term for token in self._context.tokens(analysis, prefix, ask_engine=True)]

    def _prefix_locations(self, fields: Weights, prefix: str, analysed: bool) -> Node | None:
        context, found = self._context, []
        for field in fields:
            if field.kind in ("number", "constant", "boolean") and self.options.lenient:
                continue
            context.note_text(field, prefix)
            if analysed and field.kind == "text" and not self._tokens_of(field, prefix):
                if context.source.has_pending_requests:
                    continue
                raise NotCompiled
            try:
                analysis = context.analysis(field, self.options.analyzer)
                start = "".join(self._tokens_of(field, prefix)) if analysed else context.normalized(analysis, prefix)
                found.append(prefix_locations(context, context.fields.target(field), start, prefix))
            except NotCompiled:
                found.append(Node())
        return DisMax(found, 0)
