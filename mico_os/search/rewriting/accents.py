"""Reading joins a document's loose accents to their letters. A query's must be joined too, to find that text."""

from typing import Any

from mico_os.generations.value_terms import ID_FIELD
from mico_os.generations.view import View
from mico_os.inputs.values import composed, has_loose_accents
from mico_os.text.analyzer import analyzer_for


def with_joined_accents(view: View, node: Any, field: str | None = None) -> Any:
    """Text that the shards hold as it is written stays so. `field` is the one that the node is about, if any."""
    catalog = view.bundle.catalog
    if isinstance(node, dict):
        named = {key: key for key in node.keys() & catalog.fields.keys() if field is None} | {"ids": ID_FIELD}
        return {key: with_joined_accents(view, each, named.get(key, field)) for key, each in node.items()}
    if isinstance(node, list | tuple):
        return [with_joined_accents(view, each, field) for each in node]
    if not isinstance(node, str) or not has_loose_accents(node := node.encode(errors="replace").decode()):
        return node
    texts = [each.name for each in catalog.of_kind("text")]
    if field and field not in texts:  # such values are joined only where they came from a table
        return composed(node) if _is_held(view, [field], composed(node)) and not _is_held(view, [field], node) else node
    words = analyzer_for(view.bundle.schema.language).words(node)
    loose = [form for word in words for form in (word.term, word.text.lower()) if has_loose_accents(form)]
    return node if any(_is_held(view, [field] if field else texts, form) for form in loose) else composed(node)


def _is_held(view: View, fields: list[str], term: str) -> bool:
    counted = filter(None, map(view.statistics.fields.get, fields))
    return any(each.holds(each.stats_of(term), view.statistics.every_shard) for each in counted)
