"""The options of the clauses that the compiler rewrites, with the values that an engine takes for each.

The engine never sees such a clause as it was written, so it cannot refuse a wrong value. We must.
"""

import re
from collections.abc import Callable
from typing import Any

from mico_os.records import Json

Check = Callable[[Any], bool]

_DECIMAL = re.compile(r"\d{1,9}(\.\d+)?")
_LARGEST_INT, _LARGEST_FLOAT = 2**31 - 1, 3e38


def is_flag(value: Any) -> bool:
    return isinstance(value, bool) or value in ("true", "false")


def is_count(value: Any) -> bool:
    return (type(value) is int and 0 <= value <= _LARGEST_INT) or (
        isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < 10
    )


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return bool(_DECIMAL.fullmatch(value))
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < _LARGEST_FLOAT


def _is_share(value: Any) -> bool:
    return _is_number(value) and float(value) <= 1


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and value != ""


def _is_value(value: Any) -> bool:
    """Also a date or the like from a Python caller, which is sent as a string."""
    return value is not None and not isinstance(value, dict | list | tuple)


def _is_texts(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(_is_text, value))


def _is_anything(value: Any) -> bool:
    return value is not None


def _one_of(*choices: str) -> Check:
    return lambda value: isinstance(value, str) and value.lower() in choices


_TYPES = ("best_fields", "most_fields", "cross_fields", "phrase", "phrase_prefix", "bool_prefix")
_CHECKS: dict[str, Check] = {
    **dict.fromkeys(("query", "value", "fuzziness", "minimum_should_match", "flags"), _is_value),
    **dict.fromkeys(("analyzer", "quote_analyzer", "default_field", "time_zone"), _is_name),
    "quote_field_suffix": _is_text,
    **dict.fromkeys(("lenient", "analyze_wildcard", "allow_leading_wildcard", "case_insensitive", "include"), is_flag),
    **dict.fromkeys(("transpositions", "fuzzy_transpositions", "auto_generate_synonyms_phrase_query"), is_flag),
    **dict.fromkeys(("prefix_length", "max_expansions", "fuzzy_prefix_length", "fuzzy_max_expansions"), is_count),
    **dict.fromkeys(("slop", "phrase_slop", "max_determinized_states", "max_query_terms", "min_term_freq"), is_count),
    **dict.fromkeys(("min_doc_freq", "max_doc_freq", "min_word_length", "max_word_length"), is_count),
    **dict.fromkeys(("must", "should", "filter", "must_not", "queries", "like"), _is_anything),
    **dict.fromkeys(("operator", "default_operator"), _one_of("and", "or")),
    "adjust_pure_negative": is_flag,
    "boost": _is_number,
    "_name": _is_text,
    "fields": _is_texts,
    "stop_words": _is_texts,
    "tie_breaker": _is_share,
    "type": lambda value: value in _TYPES,
    "zero_terms_query": _one_of("none", "all"),
}

_ANALYSIS = {"query", "analyzer", "zero_terms_query"}
_FUZZY = {"fuzziness", "prefix_length", "max_expansions", "fuzzy_transpositions"}
_WORDS = _ANALYSIS | _FUZZY | {"operator", "minimum_should_match"}
_STRING = {"query", "fields", "analyzer", "default_operator", "minimum_should_match", "lenient", "analyze_wildcard"}
_STRING |= {"fuzzy_prefix_length", "fuzzy_max_expansions", "fuzzy_transpositions", "quote_field_suffix"}
_SYNONYMS = {"auto_generate_synonyms_phrase_query"}
_NAMES = {
    "match": _WORDS | _SYNONYMS | {"lenient"},
    "match_bool_prefix": _WORDS - {"zero_terms_query"},
    "match_phrase": _ANALYSIS | {"slop"},
    "match_phrase_prefix": _ANALYSIS | {"slop", "max_expansions"},
    "multi_match": _WORDS | _SYNONYMS | {"lenient", "slop", "fields", "type", "tie_breaker"},
    "combined_fields": {"query", "fields", "operator", "minimum_should_match"},
    "simple_query_string": _STRING | _SYNONYMS | {"flags"},
    "query_string": _STRING
    | _SYNONYMS
    | {"default_field", "type", "tie_breaker", "fuzziness", "phrase_slop", "quote_analyzer", "time_zone"}
    | {"allow_leading_wildcard", "max_determinized_states"},
    "more_like_this": {"fields", "like", "analyzer", "minimum_should_match", "include", "stop_words"}
    | {"max_query_terms", "min_term_freq", "min_doc_freq", "max_doc_freq", "min_word_length", "max_word_length"},
    "fuzzy": {"value", "fuzziness", "prefix_length", "max_expansions", "transpositions"},
    "term": {"value", "case_insensitive"},
    "prefix": {"value", "case_insensitive"},
    "bool": {"must", "should", "filter", "must_not", "minimum_should_match", "adjust_pure_negative"},
    "dis_max": {"queries", "tie_breaker"},
}
REWRITTEN = {kind: {name: _CHECKS[name] for name in (*names, "boost", "_name")} for kind, names in _NAMES.items()}
REWRITTEN["multi_match"]["fields"] = lambda value: _is_name(value) or _is_texts(value)

MATCH_KINDS = ("match", "match_phrase", "match_phrase_prefix", "match_bool_prefix")
# These have the form {kind: {field: options}}, where a bare value can stand for the options.
BY_FIELD = frozenset([*MATCH_KINDS, "term", "fuzzy", "prefix"])


def field_and_options(kind: str, spec: Json) -> tuple[str, Json]:
    """Of a clause in BY_FIELD. Raises ValueError unless it names one field."""
    ((name, given),) = spec.items()
    return name, given if isinstance(given, dict) else {"query" if kind in MATCH_KINDS else "value": given}


def has_known_options(kind: str, options: Json) -> bool:
    checks = REWRITTEN[kind]
    return all(name in checks and checks[name](value) for name, value in options.items())
