"""The settings and mappings of each shard's index."""

import math
from collections.abc import Mapping

from mico_os.engines.opensearch.definitions import analysis_steps, template
from mico_os.generations.catalog import Catalog, Field
from mico_os.generations.protocol import LengthRatios
from mico_os.generations.schema import (
    ANALYZER,
    HTML_ANALYZER,
    NEXT_POSITION,
    NO_TERM,
    SAME_POSITION,
    TERMS_ANALYZER,
    Schema,
)
from mico_os.records import Json

TERMS_TOKENIZER = {"type": "pattern", "pattern": NEXT_POSITION}
TERMS_FILTERS: dict[str, Json] = {
    f"{TERMS_ANALYZER}_gaps": {"type": "stop", "stopwords": [NO_TERM]},
    f"{TERMS_ANALYZER}_stacks": {
        "type": "pattern_capture",
        "patterns": [f"([^{SAME_POSITION}]+)"],
        "preserve_original": False,
    },
}


def ordinary_definition(schema: Schema) -> Json:
    """The body of `PUT /index` for one ordinary index that analyses and types documents as the shards do."""
    settings = dict(schema.settings)
    if schema.has_own_analyzer:
        steps = analysis_steps(schema.language, dict(schema.stem_overrides))
        filters = {f"{ANALYZER}_{name}": step for name, step in steps.items()}
        settings |= _analyzer(ANALYZER, "standard", filters)
        if schema.html_fields:
            settings |= _analyzer(HTML_ANALYZER, "standard", filters, char_filter=["html_strip"])
    return {"settings": settings, "mappings": schema.mappings()}


def shard_definition(schema: Schema) -> Json:
    """Each text field has a similarity of its own, which `length_settings` tunes for each shard."""
    ordinary = ordinary_definition(schema)
    settings = template("shard")["settings"] | ordinary["settings"]
    if schema.replicas is not None:
        settings |= {"index.auto_expand_replicas": "false", "index.number_of_replicas": schema.replicas}
    if schema.has_terms_analyzer:
        settings |= _dotted(f"index.analysis.tokenizer.{TERMS_ANALYZER}", TERMS_TOKENIZER)
        settings |= _analyzer(TERMS_ANALYZER, TERMS_ANALYZER, TERMS_FILTERS)
    catalog = Catalog(ordinary["mappings"], schema.settings)
    for name, field in _similarities(catalog).items():
        field.options["similarity"] = name
        settings |= _dotted(f"index.similarity.{name}", field.similarity)
    return {"settings": settings, "mappings": catalog.mappings}


def length_settings(schema: Schema, ratios: LengthRatios, applied: LengthRatios) -> dict[int, Json]:
    """For each shard whose ratios are not those `applied`, the k1 and b that give it the corpus's mean length."""
    settings: dict[int, Json] = {}
    for name, field in _similarities(Catalog(schema.mappings(), schema.settings)).items():
        for shard, ratio in enumerate(ratios.get(field.name, ())):
            if not math.isclose(ratio, applied[field.name][shard] if field.name in applied else 1, rel_tol=1e-7):
                k1, b = field.corrected_bm25(ratio)
                settings.setdefault(shard, {}).update(_dotted(f"index.similarity.{name}", {"k1": k1, "b": b}))
    return settings


def _similarities(catalog: Catalog) -> dict[str, Field]:
    return {f"mico_length_{number}": field for number, field in enumerate(catalog.of_kind("text")) if field.bm25}


def _analyzer(name: str, tokenizer: str, filters: Mapping[str, Json], **more: object) -> Json:
    own = {"type": "custom", "tokenizer": tokenizer, "filter": list(filters), **more}
    settings = _dotted(f"index.analysis.analyzer.{name}", own)
    for filter_name, step in filters.items():
        settings |= _dotted(f"index.analysis.filter.{filter_name}", step)
    return settings


def _dotted(prefix: str, values: Mapping[str, object]) -> Json:
    return {f"{prefix}.{key}": value for key, value in values.items()}
