"""Every field of a generation's mapping, with what scoring must know of it."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from mico_os.engines.fields import parents_of
from mico_os.model.bm25 import K1, B
from mico_os.records import Json

# "constant" fields score every match alike. Of "other" ones nothing is assumed.
Kind = Literal["text", "keyword", "boolean", "number", "constant", "unsearchable", "object", "other"]

_KINDS: dict[str, Kind] = {
    "text": "text",
    "keyword": "keyword",
    "boolean": "boolean",
    **dict.fromkeys(("object", "nested"), "object"),
    **dict.fromkeys(("long", "integer", "short", "byte", "unsigned_long", "double"), "number"),
    **dict.fromkeys(("float", "half_float", "scaled_float", "token_count", "date", "date_nanos", "ip"), "constant"),
    **dict.fromkeys((f"{each}_range" for each in ("integer", "long", "float", "double", "date", "ip")), "constant"),
    **dict.fromkeys(("geo_point", "geo_shape", "binary", "dense_vector", "knn_vector"), "unsearchable"),
    **dict.fromkeys(("rank_feature", "rank_features", "sparse_vector", "xy_point", "xy_shape"), "unsearchable"),
}
_METADATA = ("_id", "_index", "_routing", "_type", "_ignored", "_field_names", "_nested_path", "_seq_no", "_tier")
_CACHED_PATTERNS = 1000


def is_on(value: Any) -> bool:
    """Settings come back from an engine as strings."""
    return str(value).lower() == "true"


def settings_under(settings: Json, prefix: str) -> Json:
    """Of settings with dotted keys, those that start with a prefix, without it."""
    return {key[len(prefix) :]: value for key, value in settings.items() if key.startswith(prefix)}


def setting_list(value: Any) -> list[str]:
    """A setting takes a list, or one string with commas."""
    return [each.strip() for each in value.split(",")] if isinstance(value, str) else list(value or ())


def matcher(pattern: str) -> re.Pattern[str]:
    """The engine's patterns know only `*`. Each piece takes its first place, so matching never backtracks."""
    first, *rest = map(re.escape, pattern.split("*"))
    return re.compile(
        first + "".join([*(f"(?>.*?{each})" for each in rest[:-1]), *(f".*{each}" for each in rest[-1:])])
    )


@dataclass(eq=False)
class Field:
    name: str
    options: Json  # its mapping
    kind: Kind
    nested: str | None  # the innermost nested object that holds it
    sources: list[str]  # the paths of `_source` whose values it indexes
    takes_new_fields: bool = False  # of an object
    similarity: Json = field(default_factory=dict)

    @property
    def bm25(self) -> tuple[float, float] | None:
        """k1 and b, unless the field has another similarity."""
        if self.similarity["type"] not in ("BM25", "LegacyBM25"):
            return None
        return float(self.similarity.get("k1", K1)), float(self.similarity.get("b", B))

    @property
    def is_plain_keyword(self) -> bool:
        """Whether its terms are simply its values."""
        return self.kind == "keyword" and not (
            self.nested or self.options.get("normalizer") or "null_value" in self.options
        )

    def corrected_bm25(self, length_ratio: float) -> tuple[float, float]:
        """The k1 and b with which a shard normalises length as if by the corpus's mean."""
        assert self.bm25
        k1, b = self.bm25
        scale = 1 - b + b * length_ratio
        return k1 * scale, b * length_ratio / scale


class Catalog:
    """`analyzers` has each text field's analyzers for documents, searches and phrases, as the engine chose them.

    `irregular` names fields that exist, but not alike in all shards. None means that any name may be such a field.
    """

    def __init__(
        self,
        mappings: Json,
        settings: Json,
        analyzers: Mapping[str, Sequence[str]] | None = None,
        irregular: Sequence[str] | None = (),
        combines_fields: bool = True,
    ) -> None:
        self.combines_fields = combines_fields  # False where the engine refuses that clause on our indices alone
        self.mappings, self.settings, self.analyzers, self.irregular = mappings, settings, analyzers or {}, irregular
        self._open_root = _takes_new_fields(mappings, True)
        self.fields = {each.name: each for each in self._walk(mappings, "", None, self._open_root)}
        for each in list(self.fields.values()):
            self._link_copies(each)
        for name in irregular or ():
            self.fields[name] = Field(name, {}, "other", None, [])
        for name, alias in list(self.fields.items()):
            if alias.options.get("type") == "alias" and alias.options.get("path") in self.fields:
                self.fields[name] = self.fields[alias.options["path"]]
        self.is_whole = irregular is not None and not (mappings.get("runtime") or mappings.get("derived"))
        self.matching = functools.lru_cache(_CACHED_PATTERNS)(self._matching)

    def to_json(self) -> Json:
        return {
            name: getattr(self, name) for name in ("mappings", "settings", "analyzers", "irregular", "combines_fields")
        }

    def _walk(self, mappings: Json, prefix: str, nested: str | None, is_open: bool) -> Iterator[Field]:
        for key, options in mappings.get("properties", {}).items():
            name = prefix + key
            own = self._field(name, options, nested, name)
            yield own
            if own.kind == "object":
                own.takes_new_fields = _takes_new_fields(options, is_open)
                inner = name if options.get("type") == "nested" else nested
                yield from self._walk(options, f"{name}.", inner, own.takes_new_fields)
            for suffix, sub_options in options.get("fields", {}).items():
                yield self._field(f"{name}.{suffix}", sub_options, nested, name)

    def _field(self, name: str, options: Json, nested: str | None, source: str) -> Field:
        kind = _KINDS.get(options.get("type", "object"), "other")
        if kind in ("text", "keyword", "boolean") and not is_on(options.get("index", True)):
            kind = "unsearchable" if kind == "text" else "constant"  # newer engines scan its doc values
        elif kind in ("text", "keyword", "boolean") and _is_unusual(kind, options):
            kind = "other"
        chosen = options.get("similarity") or "default"
        similarity = settings_under(self.settings, f"index.similarity.{chosen}.")
        similarity.setdefault("type", "BM25" if chosen == "default" else chosen)
        return Field(name, options, kind, nested, [source], similarity=similarity)

    def _link_copies(self, source: Field) -> None:
        targets = source.options.get("copy_to") or []
        for target in [targets] if isinstance(targets, str) else targets:
            if found := self.fields.get(target):
                for name in (target, *(f"{target}.{suffix}" for suffix in found.options.get("fields", {}))):
                    self.fields[name].sources.append(source.name)

    def of_kind(self, *kinds: Kind) -> list[Field]:
        return [each for name, each in self.fields.items() if each.kind in kinds and each.name == name]

    def _matching(self, pattern: str) -> list[Field] | None:
        """The fields that a query searches for a pattern. None where that cannot be told."""
        matches = matcher(pattern).fullmatch
        if not self.is_whole or (pattern != "*" and any(map(matches, _METADATA))):
            return None
        found = dict.fromkeys(each for name, each in self.fields.items() if matches(name))
        # A lone star passes over names that look like metadata.
        hidden = ("_",) if pattern == "*" else ()
        return [
            each for each in found if each.kind not in ("object", "unsearchable") and not each.name.startswith(hidden)
        ]

    def is_unmapped(self, name: str) -> bool:
        """Whether a name surely matches nothing. Some types answer to names beneath their own."""
        beneath = any(self.fields[each].kind == "other" for each in parents_of(name) if each in self.fields)
        return self.is_whole and not (name in self.fields or name in _METADATA or beneath)

    def new_paths(self, paths: Iterable[str]) -> list[str]:
        """The paths of a document for which the engine would add a field."""

        def is_added(path: str) -> bool:
            holder = next((self.fields[each] for each in reversed(parents_of(path)) if each in self.fields), None)
            return holder.takes_new_fields if holder else self._open_root

        return [path for path in paths if path not in self.fields and path != "_doc_count" and is_added(path)]

    def analysed_paths(self) -> set[str]:
        """The paths of `_source` whose words can be searched."""
        return {path for each in self.fields.values() if _holds_words(each) for path in each.sources}

    def analysed_form(self, path: str) -> Field | None:
        """The text field that searches a path of `_source`: itself, else a sub-field, else one that it is copied to."""
        fed = [each for each in self.fields.values() if path in each.sources and _holds_words(each)]
        return min(fed, key=lambda each: (each.name != path, each.sources[0] != path), default=None)

    @property
    def default_fields(self) -> list[str]:
        return setting_list(self.settings.get("index.query.default_field", "*"))


def _takes_new_fields(mappings: Json, inherited: bool) -> bool:
    dynamic = str(mappings.get("dynamic", inherited)).lower()
    return is_on(mappings.get("enabled", True)) and dynamic not in ("false", "strict")


def _holds_words(each: Field) -> bool:
    worded = ("text", "match_only_text", "search_as_you_type")
    return each.options.get("type") in worded and is_on(each.options.get("index", True))


def _is_unusual(kind: Kind, options: Json) -> bool:
    """Options under which a field scores or reads a query in a way that the compiler does not follow."""
    if float(options.get("boost", 1)) != 1 or "script" in options:
        return True
    counts_like_text = is_on(options.get("norms")) or options.get("index_options", "docs") != "docs"
    return kind == "keyword" and (counts_like_text or is_on(options.get("split_queries_on_whitespace")))
