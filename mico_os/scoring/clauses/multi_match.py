"""One text in several fields: `multi_match` of every type, and `combined_fields`."""

from collections.abc import Mapping, Sequence
from typing import Any

from mico_os.generations.catalog import Field, is_on
from mico_os.records import Json
from mico_os.scoring.clauses.match import Match, Options, Style, blended_term, by_position, term_query
from mico_os.scoring.clauses.values import value_query
from mico_os.scoring.context import Context
from mico_os.scoring.leaves import Combined
from mico_os.scoring.nodes import NOTHING, DisMax, Node, Opaque, Verbatim, all_or_any, weighted, with_min_should
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import Analysis, NotCompiled, Tokens

_STYLES: dict[str, Style] = {
    "best_fields": "boolean",
    "most_fields": "boolean",
    "phrase": "phrase",
    "phrase_prefix": "phrase_prefix",
    "bool_prefix": "bool_prefix",
}

_CHARACTERS_PER_LOOKUP = 20  # analysing so many takes about as long as one lookup

Weights = Mapping[Field, float]


def resolve_fields(context: Context, specs: Any) -> Weights:
    return context.fields.weighted((specs,) if isinstance(specs, str) else tuple(specs))


def chosen_fields(context: Context, spec: Json) -> tuple[Weights, bool]:
    """A clause's fields, and whether it is lenient, as it is by default when it searches all of them."""
    names = spec.get("fields") or spec.get("default_field") or context.fields.catalog.default_fields
    names = [names] if isinstance(names, str) else names
    everything = any(name.partition("^")[0] == "*" for name in names)
    return resolve_fields(context, names), is_on(spec.get("lenient", everything))


def tie_breaker_of(kind: str, given: Any) -> float:
    return float(kind in ("most_fields", "bool_prefix")) if given is None else float(given)


def best_of(nodes: Sequence[Node], tie_breaker: float) -> Node | None:
    return DisMax(nodes, tie_breaker) if len(nodes) > 1 else nodes[0] if nodes else None


def multi_match(
    context: Context,
    fields: Weights,
    text: str,
    kind: str,
    options: Options,
    tie_breaker: Any,
    empty: Node | None = None,
) -> Node | None:
    """`empty` stands for a field in which the text has no token. None where that is so in all of them."""
    if not fields:
        return NOTHING
    tie = tie_breaker_of(kind, tie_breaker)
    if kind == "cross_fields":
        return best_of(_cross_fields(context, fields, text, options, tie, empty), tie)
    nodes = []
    for field, weight in fields.items():
        try:
            node = field_query(context, field, text, kind, options) or empty
        except NotCompiled:
            context.note_text(field, text)
            node = Opaque(_one_field(field, text, kind, options))
        if node is not None:
            nodes.append(weighted(with_min_should(node, options.min_should), weight))
    return best_of(nodes, tie)


def field_query(context: Context, field: Field, text: str, kind: str, options: Options) -> Node | None:
    context.spend(1 + len(text) / _CHARACTERS_PER_LOOKUP)
    is_term = options.analyzer is None and options.fuzziness is None and not kind.endswith("prefix")
    if is_term and context.fields.is_unscored_and_uncounted(field):
        return Verbatim(_one_field(field, text, kind, options))
    if field.kind in ("text", "keyword"):
        return Match(context, context.fields.target(field), options).query(text, _STYLES[kind])
    if field.kind == "unsearchable" and options.lenient:
        return NOTHING
    if field.kind not in ("boolean", "number", "constant"):
        raise NotCompiled
    if options.analyzer is not None and not context.tokens(
        Analysis("analyzer", options.analyzer), text, ask_engine=True
    ):
        return None
    if kind == "phrase_prefix" and options.lenient:
        return NOTHING  # only text has phrases
    return value_query(context, field, text, options, _one_field(field, text, kind, options))


def _one_field(field: Field, text: str, kind: str, options: Options) -> Json:
    spec: Json = {"query": text, "fields": [field.name], "type": kind, "lenient": options.lenient}
    spec |= {"operator": "and" if options.every else "or", "max_expansions": options.max_expansions}
    spec |= {"prefix_length": options.prefix_length, "fuzzy_transpositions": options.transpositions}
    spec["auto_generate_synonyms_phrase_query"] = options.synonym_phrases
    optional = {
        "analyzer": options.analyzer,
        "fuzziness": options.fuzziness,
        "minimum_should_match": options.min_should,
    }
    optional["slop"] = options.slop or None
    return {"multi_match": spec | {key: value for key, value in optional.items() if value is not None}}


def _cross_fields(
    context: Context, fields: Weights, text: str, options: Options, tie: float, empty: Node | None
) -> list[Node]:
    """Fields with one analyzer form a group, in which each word is looked for in all of them."""
    groups: dict[Analysis | None, dict[Field, float]] = {}
    for field, weight in fields.items():
        if field.kind in ("other", "unsearchable"):
            raise NotCompiled
        analysis = None
        if field.kind in ("text", "keyword") or options.analyzer:
            analysis = context.analysis(field, options.analyzer)
        if analysis and analysis.key == "field":  # keywords with one normalizer are one group
            same = (each for each in fields if each.options.get("normalizer") == field.options["normalizer"])
            analysis = Analysis("field", next(same).name)
        groups.setdefault(analysis, {})[field] = weight
    nodes = []
    for analysis, group in groups.items():
        if len(group) == 1:
            ((field, weight),) = group.items()
            node = field_query(context, field, text, "best_fields", options) or empty
            nodes += [weighted(with_min_should(node, options.min_should), weight)] if node else []
            continue
        for field in group:
            context.note_text(field, text)
        tokens = context.tokens(analysis, text, ask_engine=True)
        has_graph = (
            analysis and context.fields.tokens.facts(analysis).graphs and any(each.length > 1 for each in tokens)
        )
        if has_graph or any(token.guessed for token in tokens):
            raise NotCompiled
        words = [_blended(context, group, same, options, tie) for same in by_position(tokens)]
        node = all_or_any(words, options.every) if len(words) > 1 else words[0] if words else empty
        nodes += [with_min_should(node, options.min_should)] if node else []
    return nodes


def _blended(context: Context, group: Weights, tokens: Tokens, options: Options, tie: float) -> Node:
    """Each term counts as the commonest of them, and as one document commoner for each rank that it lies below it."""
    terms: list[tuple[ScoredField, str, float]] = []
    others = []
    traits = context.fields.traits
    for field, weight in group.items():
        for token in tokens:
            if field.kind in ("number", "constant") or (
                field.kind == "boolean" and token.term not in ("true", "false")
            ):
                plain = Options(lenient=options.lenient)
                clause = _one_field(field, token.term, "best_fields", plain)
                others.append(weighted(value_query(context, field, token.term, plain, clause), weight))
                continue
            target = context.fields.target(field)
            context.note_word(token.word, target, [target.stats_of(token.term)])
            if field.kind == "text" or context.fields.scores_values(field):
                terms.append((target, token.term, weight))
            else:
                others.append(weighted(term_query(context, target, token.term), weight))
    counts = [target.stats_of(term).documents for target, term, _ in terms]
    ranks = sorted(set(counts), reverse=True)
    # The engine also holds the count to the fewest tokens that any of the matching fields has.
    sizes = [own.statistics.tokens for (own, _, _), count in zip(terms, counts, strict=True) if count]
    ceiling = min([context.fields.documents, *sizes])
    nodes = []
    for (target, term, weight), count in zip(terms, counts, strict=True):
        documents = min(min(ranks[0], ceiling) + ranks.index(count), ceiling)
        node = blended_term(target, term, min(documents, target.statistics.corpus_documents))
        node.may_score_differently |= (
            bool(count) and documents > target.statistics.corpus_documents and traits.is_lucene_8
        )
        nodes.append(weighted(node, weight))
    return DisMax([*others, *filter(None, [best_of(nodes, tie)])], tie)


def combined_fields(context: Context, spec: Json, text: str, every: bool, min_should: Any) -> Node:
    fields = resolve_fields(context, spec["fields"])
    analyses = {context.analysis(field, None) for field in fields}
    if len(analyses) != 1 or any(field.kind != "text" or field.similarity != {"type": "BM25"} for field in fields):
        raise NotCompiled
    (analysis,), targets = analyses, [context.fields.target(field) for field in fields]
    if not context.fields.catalog.combines_fields:
        # The nearest that the engine will take. It matches the same documents, but scores them otherwise.
        crossed = multi_match(context, fields, text, "cross_fields", Options(every, min_should=min_should), 0.5)
        nearest = DisMax([crossed or NOTHING], 0)
        nearest.may_score_differently = True
        return nearest
    for field in fields:
        context.note_text(field, text)
    tokens, nodes = context.tokens(analysis, text, ask_engine=True), []
    for token in tokens:
        # The clause takes no analyzer, so each word is sent as written. It must give this token and no other.
        alone = [each.term for each in context.tokens(analysis, token.word, ask_engine=True)]
        if alone not in ([], [token.term]) or token.guessed or len(by_position(tokens)) < len(tokens):
            raise NotCompiled
        parts = [(target, target.stats_of(token.term)) for target in targets]
        for target, stats in parts:
            context.note_word(token.word, target, [stats])
        nodes.append(Combined({"query": token.word, "fields": spec["fields"]}, parts))
    return with_min_should(all_or_any(nodes, every), min_should) if len(nodes) > 1 else nodes[0] if nodes else NOTHING
