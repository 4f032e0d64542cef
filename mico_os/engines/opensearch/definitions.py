"""The settings and mappings of each index."""

import copy
import importlib.resources
import json

from mico_os.engines.protocol import Schema, field_alias
from mico_os.records import Json
from mico_os.text.languages import language_named

ANALYZER = "mico"


def template(name: str) -> Json:
    loaded: Json = json.loads((importlib.resources.files("mico_os_templates") / f"{name}.json").read_text())
    return loaded


def analysis_steps(language_name: str, stem_overrides: dict[str, str] | None = None) -> dict[str, Json]:
    """The token filters, in order, that `text.analyzer` mirrors."""
    language = language_named(language_name)
    steps: dict[str, Json] = {}
    if language.possessives:
        steps["possessives"] = {"type": "stemmer", "language": "possessive_english"}
    if language.name == "turkish":
        steps |= {"suffixes": {"type": "apostrophe"}, "lowercase": {"type": "lowercase", "language": "turkish"}}
    else:
        steps["lowercase"] = {"type": "lowercase"}
    if language.elisions:
        steps["elisions"] = {"type": "elision", "articles": sorted(language.elisions)}
    if language.stop_words:
        steps["stop_words"] = {"type": "stop", "stopwords": sorted(language.stop_words)}
    if stem_overrides:
        rules = [f"{word} => {stem}" for word, stem in stem_overrides.items()]
        steps["overrides"] = {"type": "stemmer_override", "rules": rules}
    if language.stemmer:
        steps["stemmer"] = {"type": "snowball", "language": language.name.title()}
    return steps


def find_field(mappings: Json, path: str) -> Json | None:
    """The mapping at a dotted path, which may run through objects and multi-fields."""
    children = {**mappings.get("fields", {}), **mappings.get("properties", {})}
    for name, child in children.items():
        if name == path:
            return child  # type: ignore[no-any-return]
        if path.startswith(f"{name}.") and (found := find_field(child, path[len(name) + 1 :])) is not None:
            return found
    return None


def add_field(mappings: Json, path: str, mapping: Json) -> Json:
    for name in path.split("."):
        mappings = mappings.setdefault("properties", {}).setdefault(name, {})
    mappings.update(mapping)
    return mappings


def mapping_of_kind(kind: str, lenient: bool = False) -> Json:
    if kind == "keyword":
        return {"type": kind, "ignore_above": 1024}
    return {"type": kind, **({"ignore_malformed": True} if lenient else {})}


def shard_definition(schema: Schema, shard: int) -> Json:
    definition = template("shard")
    settings = definition["settings"]
    if schema.replicas is not None:
        settings |= {"index.auto_expand_replicas": "false", "index.number_of_replicas": schema.replicas}
    text_mapping = {"type": "text"}
    if schema.definition is None:
        mappings = definition["mappings"]
        steps = analysis_steps(schema.language, dict(schema.stem_overrides))
        filters = {f"{ANALYZER}_{name}": step for name, step in steps.items()}
        analyzer = {"type": "custom", "tokenizer": "standard", "filter": list(filters)}
        settings["analysis"] = {"filter": filters, "analyzer": {ANALYZER: analyzer}}
        text_mapping["analyzer"] = ANALYZER
        inferred = list(schema.field_types)
    else:
        settings |= schema.definition["settings"]
        mappings = definition["mappings"] = copy.deepcopy(schema.definition["mappings"])
        # Left to itself, each index would type a field by the first value that it happens to see.
        decided = "dynamic_templates" in mappings or str(mappings.get("dynamic", True)).lower() != "true"
        known = {name.split(".")[0] for name in mappings.get("properties", {})}
        inferred = [] if decided else [path for path in schema.field_types if path.split(".")[0] not in known]
    for path in inferred:
        add_field(mappings, path, mapping_of_kind(schema.field_types[path], path in schema.lenient_fields))
    for number, text_field in enumerate(schema.text_fields):
        mapping = find_field(mappings, text_field.name) or add_field(mappings, text_field.name, text_mapping)
        if schema.mirrored:
            add_field(mappings, field_alias(number, shard), {"type": "alias", "path": text_field.name})
            k1, b = schema.similarity(number, shard)
            mapping["similarity"] = name = f"{ANALYZER}_{number}"
            for key, value in {"type": "BM25", "k1": k1, "b": b}.items():
                settings[f"index.similarity.{name}.{key}"] = value
    return definition
