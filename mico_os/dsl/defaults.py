"""Undoes what an engine does to a body when it logs it: every default spelled out, and ranges in its own words."""

from typing import Any

from mico_os.dsl.clause_options import BY_FIELD
from mico_os.records import Json

_ANY_CLAUSE: Json = {"boost": 1}
_TEXT: Json = {
    "operator": "OR",
    "prefix_length": 0,
    "max_expansions": 50,
    "fuzzy_transpositions": True,
    "slop": 0,
    "zero_terms_query": "NONE",
    "auto_generate_synonyms_phrase_query": True,
}
_STRING: Json = {
    "fields": [],
    "default_operator": "or",
    "fuzzy_prefix_length": 0,
    "fuzzy_max_expansions": 50,
    "analyze_wildcard": False,
    "auto_generate_synonyms_phrase_query": True,
    "fuzzy_transpositions": True,
}
_QUERY_STRING: Json = {
    "type": "best_fields",
    "max_determinized_states": 10_000,
    "enable_position_increments": True,
    "fuzziness": "AUTO",
    "phrase_slop": 0,
    "escape": False,
}
_DEFAULTS: dict[str, Json] = {
    **dict.fromkeys(("match_phrase", "match_phrase_prefix", "match_bool_prefix"), _TEXT),
    **{kind: {} for kind in ("term", "terms", "prefix", "range", "exists", "ids", "match_all", "match_none")},
    "match": _TEXT | {"lenient": False},
    "multi_match": _TEXT | {"type": "best_fields", "fields": []},
    "query_string": _STRING | _QUERY_STRING,
    "simple_query_string": _STRING | {"flags": -1},
    "bool": {"adjust_pure_negative": True},
    "constant_score": {},
}
_TERMS_FACET: Json = {
    "min_doc_count": 1,
    "shard_min_doc_count": 0,
    "show_term_doc_count_error": False,
    "order": [{"_count": "desc"}, {"_key": "asc"}],
}
_TOTALS = {2**31 - 1: True, -1: False}


def _without(options: Json, defaults: Json) -> Json:
    return {name: value for name, value in options.items() if name not in defaults or value != defaults[name]}


def _bounds(options: Json) -> Json:
    plain = dict(options)
    for name, flag, bound in (("from", "include_lower", "gt"), ("to", "include_upper", "lt")):
        if name in plain:
            is_included = plain.pop(flag, True) not in (False, "false")
            if (value := plain.pop(name)) is not None:
                plain[bound + "e" * is_included] = value
    return plain


def plain_clause(kind: str, spec: Any) -> Any:
    """What stands under a clause's kind, with the same meaning. The clauses inside it are left as they are."""
    if kind not in _DEFAULTS or not isinstance(spec, dict):
        return spec
    defaults = _DEFAULTS[kind] | _ANY_CLAUSE
    if kind not in BY_FIELD and kind != "range":
        return _without(spec, defaults)
    return {
        field: _without(_bounds(given) if kind == "range" else given, defaults) if isinstance(given, dict) else given
        for field, given in spec.items()
    }


def _plain(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_plain, node))
    if not isinstance(node, dict):
        return node
    if isinstance(facet := node.get("terms"), dict) and isinstance(facet.get("field"), str):
        node = node | {"terms": _without(facet, _TERMS_FACET)}
    # A script's parameters are the user's own data.
    return {key: value if key == "params" else _plain(plain_clause(key, value)) for key, value in node.items()}


def as_written(body: Json) -> Json:
    """A logged body, much as its application wrote it. The proxy declines options that it does not know."""
    plain: Json = _plain(body)
    if type(total := plain.get("track_total_hits")) is int:
        plain["track_total_hits"] = _TOTALS.get(total, total)
    return plain
