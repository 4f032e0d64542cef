"""`more_like_this`. Each shard would choose its terms by its own counts, so they are chosen here by the corpus's."""

import collections
import math
from collections.abc import Mapping, Sequence

from mico_os.engines.fields import columns_of
from mico_os.records import Json
from mico_os.scoring.clauses.match import as_query_text, blended_term
from mico_os.scoring.context import Context
from mico_os.scoring.nodes import Bool, Node, with_min_should
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import Analysis, NotCompiled


def more_like_this(context: Context, spec: Json) -> Node:
    """Documents that the clause names by id must already have been put in its `like`."""
    likes = spec["like"] if isinstance(spec["like"], list) else [spec["like"]]
    texts = [like for like in likes if isinstance(like, str)]
    documents = [like for like in likes if not isinstance(like, str)]
    if any(each.keys() - {"_index"} != {"doc"} for each in documents) or (texts and not spec.get("fields")):
        raise NotCompiled
    names = spec.get("fields") or context.fields.catalog.default_fields
    fields = [field for name in names for field in context.fields.matching(name)]
    if any(field.kind not in ("text", "keyword") for field in fields) and (spec.get("fields") or "*" not in names):
        raise NotCompiled
    targets = [context.fields.target(field) for field in fields if field.kind in ("text", "keyword", "other")]
    parts = []
    if documents:
        columns, terms = columns_of(each["doc"] for each in documents), []
        for target in targets:
            field = target.field
            if len(field.sources) > 1 or field.nested:
                raise NotCompiled
            values = list(map(as_query_text, columns.get(field.sources[0], ())))
            values = [each for each in values if len(each) <= field.options.get("ignore_above", math.inf)]
            indexing = context.fields.catalog.analyzers[field.name][0] if field.kind == "text" else None
            terms += _best_terms(context, spec, [target], _counted(context, context.analysis(field, indexing), values))
        parts.append(terms)
    if texts:
        analysis = context.analysis(targets[0].field, spec.get("analyzer"))
        parts.append(_best_terms(context, spec, targets, _counted(context, analysis, texts)))
    node = Bool(
        should=[with_min_should(Bool(should=terms), spec.get("minimum_should_match", "30%")) for terms in parts]
    )
    node.expands = True
    return node


def _counted(context: Context, analysis: Analysis | None, texts: Sequence[str]) -> Mapping[tuple[str, str], int]:
    tokens = [token for text in texts for token in context.tokens(analysis, text, ask_engine=True)]
    if any(token.guessed for token in tokens):
        raise NotCompiled
    words = {token.term: token.word for token in tokens}
    return collections.Counter((token.term, words[token.term]) for token in tokens)


def _best_terms(
    context: Context, spec: Json, targets: Sequence[ScoredField], counts: Mapping[tuple[str, str], int]
) -> list[Node]:
    """By frequency times rarity. Each is searched in the field where it is commonest."""
    ranked = []
    for (term, word), count in counts.items():
        target = max(targets, key=lambda each: each.stats_of(term).documents)
        documents = target.stats_of(term).documents
        if (
            count >= int(spec.get("min_term_freq", 2))
            and max(int(spec.get("min_doc_freq", 5)), 1) <= documents <= int(spec.get("max_doc_freq", documents))
            and int(spec.get("min_word_length", 0)) <= len(term) <= (int(spec.get("max_word_length", 0)) or len(term))
            and term not in spec.get("stop_words", ())
        ):
            merit = count * (math.log((context.fields.documents + 1) / (documents + 1)) + 1)
            ranked.append((merit, term, word, target))
    ranked.sort(key=lambda each: -each[0])
    most, nodes = int(spec.get("max_query_terms", 25)), []
    for _, term, word, target in ranked[:most]:
        context.note_text(target.field, word)
        context.note_word(word, target, [target.stats_of(term)])
        nodes.append(blended_term(target, term, target.stats_of(term).documents))
    if len(ranked) > most and ranked[most][0] == ranked[most - 1][0]:
        # The engine breaks a tie for the last place by the order of a hash table.
        nodes[-1].may_match_differently = True
    return nodes
