"""Whether a copy still fits its source. One that only lacks some fields does, and the source answers for those."""

from mico_os.generations.catalog import Catalog
from mico_os.generations.schema import Schema
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.records import Json

_COMPUTED = ("runtime", "derived")  # fields that a script or `_source` gives at search time
_CHILDREN = ("properties", "fields", *_COMPUTED)


def added_fields(schema: Schema, source: SourceIndex) -> set[str] | None:
    """The fields that the source has gained since it was copied, and those that they are copied to.

    None where it is another index, or where its analysis or an existing field has changed.
    """
    copied = schema.copied or {}
    if copied.get("state") == source.state:
        return set()
    old, new = copied.get("definition") or schema.definition or {}, source.definition
    if copied.get("state") != source.state_with(old) or old["settings"] != new["settings"]:
        return None
    if not _only_adds(old["mappings"], new["mappings"]):
        return None
    before, after = (Catalog(each["mappings"], {}).fields for each in (old, new))
    names = {name for name, field in after.items() if name not in before or field.sources != before[name].sources}
    for kind in _COMPUTED:
        names |= new["mappings"].get(kind, {}).keys() - old["mappings"].get(kind, {})
    return names


def _only_adds(old: Json, new: Json) -> bool:
    def options(mapping: Json) -> Json:
        """An object shows its type only while it has no fields."""
        return {"type": "object"} | {key: mapping[key] for key in mapping.keys() - {*_CHILDREN, "_meta"}}

    return options(old) == options(new) and all(
        name in new.get(kind, ()) and (child == new[kind][name] or _only_adds(child, new[kind][name]))
        for kind in _CHILDREN
        for name, child in old.get(kind, {}).items()
        if isinstance(child, dict)
    )


def source_only_fields(schema: Schema, source: SourceIndex, added: set[str]) -> list[str]:
    """The added fields, those that the build could not reproduce, and the aliases of either."""
    if names := added.union((schema.copied or {}).get("source_only_fields", ())):
        names |= {name for name, own in Catalog(source.definition["mappings"], {}).fields.items() if own.name in names}
    return sorted(names)
