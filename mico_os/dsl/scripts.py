"""Reads a script, to learn whether it gives the same value in whichever index its document lies."""

import re
from collections.abc import Iterator
from typing import Any

from mico_os.dsl.facts import INDEX_METADATA, BodyFacts, Part

_LANGUAGES = ("painless", "expression", "knn")
_TOKENS = re.compile(
    r"""(?P<string>'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")|//[^\n]*|/\*.*?\*/|(?P<name>[\w$]+)|\S""", re.S
)
_TERM_STATISTICS = {"_termStats", "termFreq", "totalTermFreq", "sumTotalTermFreq", "docFreq"}  # a shard's own
_VARYING = {"random", "randomScore", "Random", "UUID", "shuffle", "_fields", *_TERM_STATISTICS}
_FIELD_READERS = ("doc", "field", "$")
_FIELD_METHODS = ("get", "containsKey")


def read_script(facts: BodyFacts, script: Any, part: Part) -> bool:
    """Returns whether it reads the score. A stored script cannot be read, so it is unknown."""
    spec = {"source": script} if isinstance(script, str) else script if isinstance(script, dict) else {}
    source = spec.get("source", spec.get("inline"))
    if not isinstance(source, str) or spec.get("lang", "painless") not in _LANGUAGES:
        facts.unknown.append((part, "a stored script"))
        return True
    found = [each for each in _TOKENS.finditer(source) if not each[0].startswith(("//", "/*"))]
    words = {each[0] for each in found if each["name"]}
    words.update(each[0][1:-1] for each in found if each["string"])
    words.update(_strings(spec.get("params")))
    facts.fields |= words  # any of them may name a field
    tokens = [*(each[0] for each in found), "", "", "", ""]
    starts = (at + 1 for at, token in enumerate(tokens) if token in _FIELD_READERS and tokens[at - 1] != ".")
    readers = (tokens[at : at + 4] for at in starts)
    if (
        not words.isdisjoint(_VARYING)
        or not words.isdisjoint(INDEX_METADATA)
        or not all(map(_names_its_field, readers))
    ):
        facts.unknown.append((part, "a script"))
    return "_score" in words


def reads_term_statistics(script: Any) -> bool:
    facts = BodyFacts()
    read_script(facts, script, "hits")
    return not facts.fields.isdisjoint(_TERM_STATISTICS)


def _names_its_field(following: list[str]) -> bool:
    """Of the tokens after `doc`: whether the field is spelled out, or is a parameter, and so cannot hide from us."""
    if following[0] == ".":
        return following[1] not in _FIELD_METHODS or following[3][:1] in "'\"" or following[3] == "params"
    if following[0] not in ("[", "("):
        return False
    return following[1] == "params" or (following[1][:1] in "'\"" and following[2] != "+")


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _strings(each)
