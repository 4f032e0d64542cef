"""What one reading of a search body has found. Every later decision about the body rests on these facts."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Literal, NamedTuple

from mico_os.dsl.vectors import VectorSearch

# The parts of a response: which documents match, what the hits show and in which order, and the aggregations.
Part = Literal["matches", "hits", "facets"]

# Metadata that belongs to an index and not to a document, and so differs between a shard of ours and one index.
INDEX_METADATA = frozenset({"_index", "_seq_no", "_version", "_primary_term", "_doc", "_shard_doc", "_tier"})


class SortKey(NamedTuple):
    name: str
    descending: bool
    missing_first: bool = False
    is_formatted: bool = False  # the response spells its values in a format of the caller's


BY_SCORE = SortKey("_score", descending=True)


@dataclass(slots=True)
class BodyFacts:
    sort_keys: list[SortKey] = field(default_factory=lambda: [BY_SCORE])
    uses_scores: set[Part] = field(default_factory=set)
    # Whatever is not known to give one index's answer on topical shards. It may also be malformed.
    unknown: list[tuple[Part, str]] = field(default_factory=list)
    fields: set[str] = field(default_factory=set)  # the names and patterns that it reads
    defined_fields: list[str] = field(default_factory=list)  # runtime fields, which may hide the mapping's
    clauses: int = 0
    is_ascii: bool = True
    has_score_function: bool = False  # so the engine must score every match
    expands_words: bool = False  # by fuzziness or the like, into the best few of a field's terms
    facets: int = 0  # aggregations, at any depth
    facets_read_non_matches: bool = False  # so no shard can be left out of them
    filters_by_index: bool = False
    has_inner_hits: bool = False  # in its hits or in its facets
    names_clauses: bool = False  # for `matched_queries`
    has_more_like_this: bool = False
    likes_documents: bool = False  # `more_like_this` names documents, and not only texts
    highlights_by_boost: bool = False  # a highlighter ranks fragments by the query's boosts
    rescore_windows: list[int] = field(default_factory=list)  # empty unless all rescorers are well-formed queries
    knn_queries: int = 0
    vector: VectorSearch | None = None  # where it ranks by that alone
    joins_vectors: bool = False  # it does more with its neighbours, so they must be found first
    searches_beside_query: bool = False  # a suggester or a retriever finds things of its own

    @property
    def has_facets(self) -> bool:
        return self.facets > 0

    @property
    def has_unread_knn(self) -> bool:
        """One that each shard would answer with neighbours of its own."""
        return bool(self.knn_queries) and not (self.vector or self.joins_vectors)

    def is_unknown(self, *parts: Part) -> bool:
        return any(part in parts for part, _ in self.unknown)

    def read_field(self, name: Any, part: Part) -> None:
        """Note a field's name or pattern. A lone star passes over metadata."""
        if not isinstance(name, str):
            return self.unknown.append((part, "a field's name"))
        self.fields.add(name)
        is_pattern = "*" in name and name != "*"
        if name in INDEX_METADATA or (is_pattern and any(fnmatchcase(each, name) for each in INDEX_METADATA)):
            self.unknown.append((part, name))
        return None
