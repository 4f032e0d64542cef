"""Reading joins a document's loose accents to their letters. A query's must be joined too, to find that text."""

from typing import Any

from mico_os.generations.view import View
from mico_os.inputs.values import composed, has_loose_accents
from mico_os.text.analyzer import analyzer_for

_WHOLE_VALUES = ("ids", "term", "terms")  # only a table's cells were joined in such fields


def with_joined_accents(view: View, node: Any, whole_value: bool = False) -> Any:
    """Text that the shards hold as it is written stays so."""
    if isinstance(node, dict):
        return {key: with_joined_accents(view, each, whole_value or key in _WHOLE_VALUES) for key, each in node.items()}
    if isinstance(node, list | tuple):
        return [with_joined_accents(view, each, whole_value) for each in node]
    if not isinstance(node, str) or not has_loose_accents(node := node.encode(errors="replace").decode()):
        return node
    if whole_value:
        return composed(node) if _is_held(view, composed(node)) and not _is_held(view, node) else node
    words = [word for word in analyzer_for(view.bundle.schema.language).words(node) if has_loose_accents(word.text)]
    forms = [node, *(form for word in words for form in (word.term, word.text.lower()) if has_loose_accents(form))]
    return node if any(_is_held(view, form) for form in forms) else composed(node)


def _is_held(view: View, term: str) -> bool:
    return any(each.holds(each.spread(term), view.statistics.every_shard) for each in view.statistics.fields.values())
