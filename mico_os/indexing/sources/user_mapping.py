"""The user's own settings and mappings, from a file or from an existing index."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mico_os.engines.fields import leaves
from mico_os.engines.opensearch.definitions import find_field
from mico_os.errors import InputError, UsageError
from mico_os.generations.catalog import Catalog, matcher
from mico_os.records import Json, TextField, listed, without
from mico_os.text.languages import DEFAULT_LANGUAGE, LANGUAGES

# What shapes indexing and querying. The rest belongs to the old index's life: shards, blocks, pipelines.
_CARRIED = re.compile(
    r"index\.(analysis\.|similarity\.|mapping\.|highlight\.|query\.|sort\.|knn|codec|max_(?!result_window))"
)


def index_path(name: str) -> str:
    """One index or alias: a blank or a pattern would reach others."""
    if not name or name.startswith(("_", "-")) or re.search(r'[\\/*?"<>|,#\s]', name):
        raise UsageError(f"{name!r} is not the name of one index or alias")
    return quote(name, safe="")


def definition_of_file(mapping: str | os.PathLike[str] | Mapping[str, Any]) -> Json:
    if isinstance(mapping, Mapping):
        return definition_of(dict(mapping), "the mapping")
    try:
        return definition_of(json.loads(Path(mapping).read_bytes()), str(mapping))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{mapping}, line {line}: not Unicode text; save the file as UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {mapping}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{mapping}, line {error.lineno}: not JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{mapping} is nested too deeply") from None


def definition_of(given: Any, what: str) -> Json:
    """Takes the body of `PUT /index`, the answer of `GET /index`, or bare mappings."""
    if isinstance(given, dict) and "properties" in given:
        given = {"mappings": given}
    if isinstance(given, dict) and "mappings" in given:
        given = without(given, "data_stream")
    if not isinstance(given, dict) or not given or not all(isinstance(each, dict) for each in given.values()):
        raise InputError(f'{what} must be a JSON object with "mappings", and optionally "settings"')
    if not given.keys() <= {"mappings", "settings", "aliases"}:
        first, *others = (definition_of(each, what) for each in given.values())
        if any(other != first for other in others):
            raise InputError(f"{what} stands for indices with different mappings or analyzers; name one of them")
        return first
    mappings = given.get("mappings", {})
    rules = mappings.get("dynamic_templates", [])
    if not isinstance(rules, list) or not all(_is_named_rule(each) for each in rules):
        raise InputError(f"{what} must give dynamic_templates as a list of objects, each with one named rule")
    source = mappings.get("_source", {})
    unstored = listed(source.get("excludes", []))
    kinds = (mappings.get("properties", {}).get(str(name), {}).get("type") for name in unstored)
    if source.get("enabled") is False or source.get("includes") or not {"knn_vector", "dense_vector"}.issuperset(kinds):
        raise InputError(f"{what} does not keep the whole _source, which mico-os needs to copy documents")
    if any(isinstance(each, dict) and each.get("type") == "join" for each in mappings.get("properties", {}).values()):
        raise InputError(f"{what} has a join field, and parents and children would land in different shards")
    settings = {key: value for key, value in _flattened(given.get("settings", {})).items() if _CARRIED.match(key)}
    for key in ("index.knn.derived_source.enabled", "index.mapping.exclude_source_vectors"):
        settings.pop(key, None)  # our indices keep vectors in `_source`, for the next sync
    dropped = ("_routing", "_source") if unstored else ("_routing",)
    definition = {"settings": settings, "mappings": without(mappings, *dropped)}
    return definition | ({"unstored_vectors": unstored} if unstored else {})


def _is_named_rule(given: Any) -> bool:
    return isinstance(given, dict) and all(isinstance(rule, dict) for rule in given.values())


def _flattened(settings: Json, prefix: str = "") -> Json:
    flat: Json = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat["index." + f"{prefix}{key}".removeprefix("index.")] = value
    return flat


def unmapped_text(definition: Json, text_fields: Sequence[TextField]) -> list[str]:
    """The text fields of which a mapping says nothing: not by name, by a dynamic template, or by a default analyzer."""
    if any(key.startswith("index.analysis.analyzer.default") for key in definition["settings"]):
        return []
    mappings = definition["mappings"]
    rules = [rule for named in mappings.get("dynamic_templates", ()) for rule in named.values()]

    def may_match(rule: Json, path: str) -> bool:
        names = {"match": path.rpartition(".")[2], "path_match": path, "match_mapping_type": "string"}
        return rule.get("match_pattern") == "regex" or all(
            any(matcher(str(pattern)).fullmatch(name) for pattern in listed(rule.get(key, "*")))
            for key, name in names.items()
        )

    paths = (each.name for each in text_fields)
    return [path for path in paths if find_field(mappings, path) is None and not any(may_match(r, path) for r in rules)]


def routing_language(definition: Json, text_fields: Sequence[TextField]) -> str:
    """The language nearest to the analyzers of the text fields. "none" where nothing suggests that they stem."""
    paths, catalog = {each.name for each in text_fields}, Catalog(definition["mappings"], definition["settings"])
    clues = [each.options.get("analyzer") for each in catalog.fields.values() if paths.intersection(each.sources)]
    analysis = {key: value for key, value in definition["settings"].items() if key.startswith("index.analysis.")}
    clues += [value for key, value in analysis.items() if key.endswith((".language", ".name", ".type", ".filter"))]
    words = [word for _, clue in leaves(clues) for word in re.findall("[a-z]+", str(clue).lower())]
    stemmed = any(word in ("snowball", "hunspell") or "stem" in word for word in words)
    return next(
        (word for word in words if word in LANGUAGES and word != "none"), DEFAULT_LANGUAGE if stemmed else "none"
    )
