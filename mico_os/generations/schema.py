"""How a generation's documents are indexed."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mico_os.engines.opensearch.definitions import add_field, find_field, mapping_of_kind, template
from mico_os.generations.catalog import Catalog
from mico_os.records import Json, TextField

ANALYZER = "mico"  # our own, which `text.analyzer` mirrors
HTML_ANALYZER = "mico_html"  # the same, for documents, after their HTML is taken out
# An analyzer that reads a list of ready terms, so that a query can hold any synonyms or any phrase.
TERMS_ANALYZER = "mico_terms"
NEXT_POSITION, SAME_POSITION, NO_TERM = "\x1e", "\x1f", "\ue000"
_MAY_IGNORE_MALFORMED = (
    *("long", "integer", "short", "byte", "unsigned_long", "double", "float", "half_float", "scaled_float"),
    *("date", "date_nanos", "ip", "geo_point", "geo_shape"),
)


@dataclass(frozen=True)
class Schema:
    language: str
    id_field: str | None
    text_fields: tuple[TextField, ...]
    field_types: Mapping[str, str]
    lenient_fields: Sequence[str] = ()
    replicas: int | None = None
    definition: Json | None = None  # the user's own settings and mappings
    stem_overrides: Mapping[str, str] = field(default_factory=dict)
    source_names: Sequence[str] = ()  # of the index that was copied: its own, and its aliases
    mixed_names: Sequence[str] = ()  # names that stand for only a part of what was copied
    twin_paths: Sequence[str] = ()  # those that hold the same text as a text field
    has_terms_analyzer: bool = False
    own_text_fields: Sequence[str] = ()  # those that `definition` leaves to us, so that it only adds to our defaults
    # Where it is a true copy of an index: the build's `id`; that index's `state`, `definition` and `documents` at the
    # time, and whether it `has_older_cosine`; the `source_only_fields` that it could not reproduce; and the `writes`
    # that syncs in place have counted in.
    copied: Json | None = None
    html_fields: Sequence[str] = ()  # the text fields that hold HTML

    @property
    def has_own_analyzer(self) -> bool:
        return self.definition is None or bool(self.own_text_fields)

    @property
    def types_new_fields(self) -> bool:
        """Whether we type the fields that live writes bring. Else the engine does, by the user's dynamic rules."""
        return self.has_own_analyzer and not (self.definition and _has_dynamic_rules(self.definition["mappings"]))

    @property
    def settings(self) -> Json:
        """The user's own, with dotted keys."""
        return self.definition["settings"] if self.definition else {}

    @property
    def unstored_vectors(self) -> Sequence[str]:
        """The fields that the user's mapping leaves out of `_source`. The shards store them all the same."""
        return (self.definition or {}).get("unstored_vectors", ())  # type: ignore[no-any-return]

    def lenient(self) -> "Schema":
        """With a mapping that passes over unknown fields and malformed values, where the user's own rejects them."""
        definition = copy.deepcopy(self.definition or {})
        catalog = Catalog(definition["mappings"], {})
        for options in (catalog.mappings, *(each.options for each in catalog.fields.values())):
            if str(options.get("dynamic")).startswith("strict"):
                options["dynamic"] = "false"
            if options.get("type") in _MAY_IGNORE_MALFORMED:
                options["ignore_malformed"] = True
        return replace(self, definition=definition)

    def mappings(self, *, with_text_fields: bool = True) -> Json:
        """What every shard is given, before its scores are corrected."""
        mappings: Json = template("shard")["mappings"] if self.types_new_fields else {}
        mappings |= copy.deepcopy(self.definition["mappings"]) if self.definition else {}
        if not (self.definition and _has_dynamic_rules(self.definition["mappings"])):
            # Left to itself, each index would type a field by the first value that it happens to see.
            if self.types_new_fields:
                inferred = Catalog(mappings, {}).new_paths(self.field_types)
            else:
                known = {name.split(".")[0] for name in mappings.get("properties", {})}
                inferred = [path for path in self.field_types if path.split(".")[0] not in known]
            for path in inferred:
                add_field(mappings, path, mapping_of_kind(self.field_types[path], path in self.lenient_fields))
        for name in (each.name for each in self.text_fields if find_field(mappings, each.name) is None):
            if self.definition is None or name in self.own_text_fields:
                of_html = {"analyzer": HTML_ANALYZER, "search_analyzer": ANALYZER} if name in self.html_fields else {}
                add_field(mappings, name, {"type": "text", "analyzer": ANALYZER} | of_html)
            elif with_text_fields:
                add_field(mappings, name, {"type": "text"})
        return mappings


def _has_dynamic_rules(mappings: Json) -> bool:
    return "dynamic_templates" in mappings or str(mappings.get("dynamic", True)).lower() != "true"
