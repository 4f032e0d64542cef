"""Finds the terms that the engine will index for documents, and asks it only where local analysis is unsure."""

import collections
import functools
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mico_os.engines.fields import as_strings, columns_of, document_of
from mico_os.generations.catalog import Field, matcher
from mico_os.generations.protocol import Engine
from mico_os.generations.value_terms import ID_FIELD, value_terms
from mico_os.generations.view import View
from mico_os.records import Document, listed
from mico_os.scoring.analyzers import facts_of
from mico_os.text.analyzer import analyzer_for
from mico_os.text.tokenizer import split_chunks

_CACHED_WORDS, _LONGEST_CACHED = 20_000, 40  # about 5 MB a field

Terms = dict[str, Iterable[str] | None]  # by field; None where they are not known


class FoundTerms(NamedTuple):
    by_document: dict[str, Terms]
    # By shard, further terms that its documents bring. Each is rare in the field, or not in plain letters.
    by_shard: dict[int, Terms]


def terms_of(
    engine: Engine, view: View, documents: Sequence[Document], shards: Mapping[str, Sequence[int]]
) -> FoundTerms:
    """`shards` has those that each id is written to."""
    bundle = view.bundle
    counted = [
        field for field in bundle.catalog.of_kind("text", "keyword", "number", "boolean") if field.name in bundle.fields
    ]
    columns = [columns_of([document.source]) for document in documents]
    found: list[Terms] = [{ID_FIELD: [each.id]} if ID_FIELD in bundle.fields else {} for each in documents]
    doubtful: dict[int, dict[str, set[str]]] = collections.defaultdict(lambda: collections.defaultdict(set))
    present, asked, analysed_locally = set[str]().union(*columns), [], []
    for field in counted:
        has_default = "null_value" in field.options
        if present.isdisjoint(field.sources) and not has_default:
            continue
        is_value = field.kind in ("number", "boolean")
        # The embedded engine is asked for all strings, which costs no request.
        mirror = None if engine.scores_corpus_wide else _LocalAnalysis.of(view, field)
        is_plain = field.is_plain_keyword and not engine.scores_corpus_wide
        if mirror:
            analysed_locally.append(field)
        elif not (is_value or is_plain or field.nested):
            asked.append(field)
        for document, own, terms in zip(documents, columns, found, strict=True):
            if not (values := _values(field, own)) and not has_default:
                continue
            if is_value:
                terms[field.name] = value_terms(field, own)
            elif mirror:
                terms[field.name], unsure = mirror.terms(values)
                for shard in shards[document.id] if unsure else ():
                    doubtful[shard][field.sources[0]].update(unsure)
            else:
                terms[field.name] = as_strings(values) if is_plain else None
    if asked:
        answers = engine.terms_of(view.generation, bundle.schema, asked, [each.source for each in documents])
        for terms, answer in zip(found, answers, strict=True):
            terms |= _answered([field for field in asked if field.name in terms], answer)
    if targets := _dynamic_copy_targets(view):
        for own, terms in zip(columns, found, strict=True):
            terms |= dict.fromkeys(targets if bundle.catalog.new_paths(own) else ())
    # One made-up document for each shard, since the engine's cost is by the document.
    made_up = [document_of({path: list(words) for path, words in own.items()}) for own in doubtful.values()]
    answers = engine.terms_of(view.generation, bundle.schema, analysed_locally, made_up) if made_up else []
    by_shard = {shard: _answered(analysed_locally, answer) for shard, answer in zip(doubtful, answers, strict=True)}
    return FoundTerms({each.id: terms for each, terms in zip(documents, found, strict=True)}, by_shard)


def _dynamic_copy_targets(view: View) -> list[str]:
    """The counted fields to which a dynamic template may copy a field that the build did not know."""
    catalog = view.bundle.catalog
    rules = [rule for named in catalog.mappings.get("dynamic_templates", ()) for rule in named.values()]
    paths = [path for rule in rules for path in listed(rule.get("mapping", {}).get("copy_to", []))]
    patterns = [matcher(path.replace("{name}", "*")) for path in paths]
    counted = (catalog.fields[name] for name in view.bundle.fields if name in catalog.fields) if patterns else ()
    return [each.name for each in counted if any(own.fullmatch(path) for own in patterns for path in each.sources)]


def _values(field: Field, columns: Mapping[str, Sequence[Any]]) -> list[Any]:
    return [value for path in field.sources for value in columns.get(path, ())]


def _answered(fields: Sequence[Field], answer: Mapping[str, Iterable[str]] | None) -> Terms:
    return {field.name: None if answer is None else answer.get(field.name, ()) for field in fields}


class _LocalAnalysis:
    """Analyses a field without the engine. As in a search, it trusts sure rules, and stems that the engine has made."""

    def __init__(self, view: View, field: Field, language: str) -> None:
        self._analyzer, self._statistics = analyzer_for(language), view.statistics.fields[field.name]
        self._cached = functools.lru_cache(_CACHED_WORDS)(self._sure_terms)

    @classmethod
    def of(cls, view: View, field: Field) -> "_LocalAnalysis | None":
        catalog = view.bundle.catalog
        if view.bundle.schema.stem_overrides:  # the engine's stemmer is of another edition
            return None
        holder = catalog.fields[field.sources[0]]  # a made-up document has words at its path
        if field.kind != "text" or field.nested or field.name not in catalog.analyzers or holder.kind != "text":
            return None
        if not (language := facts_of(view.bundle.schema, catalog.settings, catalog.analyzers[field.name][0]).mirror):
            return None
        analyses = _LOCAL_ANALYSES.setdefault(view, {})
        return analyses.get(field.name) or analyses.setdefault(field.name, cls(view, field, language))

    def terms(self, values: Sequence[Any]) -> tuple[list[str], list[str]]:
        """The terms that are sure, and the words whose terms are not."""
        sure, doubtful = [], []
        for chunk in split_chunks(" ".join(as_strings(values))):
            if (terms := self._cached(chunk) if len(chunk) <= _LONGEST_CACHED else self._sure_terms(chunk)) is None:
                doubtful.append(chunk)
            else:
                sure += terms
        return sure, doubtful

    def _sure_terms(self, chunk: str) -> list[str] | None:
        if not chunk.isascii():
            return None
        terms = [word.term for word in self._analyzer.words(chunk)]
        return terms if self._analyzer.is_sure_of(chunk) or all(map(self._statistics.was_built_with, terms)) else None


_LOCAL_ANALYSES: weakref.WeakKeyDictionary[View, dict[str, _LocalAnalysis]] = weakref.WeakKeyDictionary()
