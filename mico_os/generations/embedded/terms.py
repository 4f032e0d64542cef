"""The terms that the embedded engine makes of documents."""

import collections
import contextlib
from collections.abc import Sequence

from mico_os.engines.fields import leaves
from mico_os.generations.catalog import Field
from mico_os.generations.embedded.values import typed
from mico_os.generations.protocol import ShardBlocks
from mico_os.generations.schema import Schema
from mico_os.inputs.documents.markup import text_of
from mico_os.records import Json
from mico_os.text.analyzer import analyzer_for
from mico_os.text.shard_frequencies import ShardTerms


def searched_text(schema: Schema, path: str, value: object) -> str:
    return text_of(str(value)) if path in schema.html_fields else str(value)


def terms_in(schema: Schema, fields: Sequence[Field], source: Json) -> dict[str, list[str]]:
    kinds, analyzer = {field.name: field.kind for field in fields}, analyzer_for(schema.language)
    terms: dict[str, list[str]] = {}
    for path, value in leaves(source):
        if kinds.get(path) == "text":
            words = analyzer.words(searched_text(schema, path, value))
            terms.setdefault(path, []).extend([word.term for word in words])
        elif path in kinds:
            with contextlib.suppress(ValueError):
                terms.setdefault(path, []).append(typed("keyword", value))
    return terms


def count_terms(schema: Schema, fields: Sequence[Field], blocks: ShardBlocks) -> dict[str, ShardTerms | None]:
    frequencies: dict[str, collections.Counter[str]] = {field.name: collections.Counter() for field in fields}
    documents, tokens = dict.fromkeys(frequencies, 0), dict.fromkeys(frequencies, 0)
    for block in blocks():
        for _, source in block.documents:
            for name, terms in terms_in(schema, fields, source).items():
                frequencies[name].update(set(terms))
                documents[name] += bool(terms)
                tokens[name] += len(terms)
    return {name: ShardTerms(own, documents[name], tokens[name]) for name, own in frequencies.items()}
