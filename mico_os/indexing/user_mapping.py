"""The user's own settings and mappings, from a file or from an existing index."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mico_os.engines.fields import parents_of
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.definitions import find_field
from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import InputError, NotFoundError, UsageError
from mico_os.records import Json, TextField
from mico_os.text.languages import DEFAULT_LANGUAGE, LANGUAGES

# What shapes indexing and querying. The rest belongs to the old index's life: shards, blocks, pipelines.
_CARRIED = re.compile(
    r"index\.(analysis\.|similarity\.|mapping\.|highlight\.|query\.|sort\.|knn|codec|max_(?!result_window))"
)
_HARMLESS_OPTIONS = {"type", "fields", "store", "term_vector", "fielddata", "meta", "position_increment_gap"}


def index_path(name: str) -> str:
    """One index or alias: a blank or a pattern would reach others."""
    if not name or name.startswith(("_", "-")) or re.search(r'[\\/*?"<>|,#\s]', name):
        raise UsageError(f"{name!r} is not the name of one index or alias")
    return quote(name, safe="")


def definition_of_index(cluster: Cluster, name: str) -> Json:
    try:
        return _definition(cluster.call("GET", f"/{index_path(name)}"), f"the index {name!r}")
    except Fault as fault:
        if fault.status == 404:
            raise NotFoundError(f"there is no index {name!r} in {cluster.place}") from None
        raise


def definition_of_file(mapping: str | os.PathLike[str] | Mapping[str, Any]) -> Json:
    if isinstance(mapping, Mapping):
        return _definition(dict(mapping), "the mapping")
    try:
        return _definition(json.loads(Path(mapping).read_bytes()), str(mapping))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{mapping}, line {line}: not Unicode text; save the file as UTF-8") from None
    except OSError as error:
        raise InputError(f"cannot read {mapping}: {error.strerror}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{mapping}, line {error.lineno}: not JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{mapping} is nested too deeply") from None


def _definition(given: Any, what: str) -> Json:
    """Takes the body of `PUT /index`, the answer of `GET /index`, or bare mappings."""
    if isinstance(given, dict) and "properties" in given:
        given = {"mappings": given}
    if not isinstance(given, dict) or not given or not all(isinstance(each, dict) for each in given.values()):
        raise InputError(f'{what} must be a JSON object with "mappings", and optionally "settings"')
    if not given.keys() <= {"mappings", "settings", "aliases"}:
        first, *others = (_definition(each, what) for each in given.values())
        if any(other != first for other in others):
            raise InputError(f"{what} stands for indices with different mappings or analyzers; name one of them")
        return first
    mappings = given.get("mappings", {})
    source = mappings.get("_source", {})
    if source.get("enabled") is False or source.get("excludes") or source.get("includes"):
        raise InputError(f"{what} does not keep the whole _source, which mico-os needs to copy documents")
    if any(isinstance(each, dict) and each.get("type") == "join" for each in mappings.get("properties", {}).values()):
        raise InputError(f"{what} has a join field, and parents and children would land in different shards")
    settings = {key: value for key, value in _flattened(given.get("settings", {})).items() if _CARRIED.match(key)}
    return {"settings": settings, "mappings": {key: value for key, value in mappings.items() if key != "_routing"}}


def _flattened(settings: Json, prefix: str = "") -> Json:
    flat: Json = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat["index." + f"{prefix}{key}".removeprefix("index.")] = value
    return flat


def is_plain(definition: Json, text_fields: Sequence[TextField]) -> bool:
    """Whether the text fields use the stock `standard` analyzer and BM25, which the language `none` mirrors."""
    defaults = ("index.analysis.analyzer.default", "index.analysis.analyzer.standard.", "index.similarity.default.")
    if any(key.startswith(defaults) for key in definition["settings"]) or "copy_to" in json.dumps(definition):
        return False
    mappings = [find_field(definition["mappings"], field.name) or {"type": "text"} for field in text_fields]
    return not any(_is_nested(definition["mappings"], field.name) for field in text_fields) and all(
        each.get("type") == "text" and all(key in _HARMLESS_OPTIONS or each[key] == "standard" for key in each)
        for each in mappings
    )


def _is_nested(mappings: Json, path: str) -> bool:
    return any((find_field(mappings, parent) or {}).get("type") == "nested" for parent in parents_of(path))


def routing_language(definition: Json, text_fields: Sequence[TextField]) -> str:
    """The language nearest to the user's analyzers."""
    if is_plain(definition, text_fields):
        return "none"
    clues = [(find_field(definition["mappings"], field.name) or {}).get("analyzer") for field in text_fields]
    clues += [value for key, value in definition["settings"].items() if key.endswith((".language", ".name", ".type"))]
    words = re.findall("[a-z]+", str(list(filter(None, clues))).lower())
    return next((word for word in words if word in LANGUAGES and word != "none"), DEFAULT_LANGUAGE)
