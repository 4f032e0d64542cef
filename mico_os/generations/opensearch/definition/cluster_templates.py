"""Checks what a cluster's index templates have added to an index of ours, where we could not override them."""

import logging
import re
from collections.abc import Iterator

from mico_os.engines.fields import leaves
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.errors import EngineError
from mico_os.generations.catalog import Catalog, is_on, setting_list
from mico_os.records import Json

log = logging.getLogger(__name__)

# The options of a field that decide what it matches. For the plain types, an engine shows only those set.
_FIELD_OPTIONS = (
    *("analyzer", "search_analyzer", "search_quote_analyzer", "normalizer", "position_increment_gap", "index_options"),
    *("index", "norms", "doc_values", "enabled", "dynamic", "copy_to", "ignore_above", "null_value", "format", "boost"),
)
_PLAIN_TYPES = ("text", "keyword", "boolean", "long", "integer", "double", "float", "date", "object", "nested")
_FALLBACK_ANALYZERS = ("default", "default_search", "default_search_quoted")
_ANALYSIS_OPTIONS = ("analyzer", "normalizer", "tokenizer", "filter", "filters")  # the ends of keys that name a part
_HARMFUL = re.compile(r"index\.(similarity\.|mode$|mapping\.source\.|derived_source\.|append_only\.|blocks\.)")
_NOTABLE = re.compile(r"index\.(mapping\.|sort\.|lifecycle\.|(plugins|opendistro)\.index_state_management\.)")


def check_unchanged(cluster: Cluster, index: str, settings: Json, mappings: Json) -> None:
    """Refuse what would change results or lose data, and warn of the rest."""
    held = cluster.call("GET", f"/{index}", None, {"flat_settings": "true"})[index]
    given, real = Catalog(mappings, {}), Catalog(held["mappings"], {})
    added = [key for key in held["settings"] if key not in settings and str(held["settings"][key]) != "false"]
    harmful = [*_changed_fields(given, real), *filter(_HARMFUL.match, added), *_used_analysis(added, settings, given)]
    source = held["mappings"].get("_source", {})
    if not is_on(source.get("enabled", True)) or source.get("excludes") or source.get("includes"):
        harmful.insert(0, "_source")
    if harmful:
        raise EngineError(
            f"an index template of the cluster changes {', '.join(harmful[:5])} in {index}, so nothing was loaded: "
            "narrow its pattern, or add an empty template of higher priority for mico-*"
        )
    others = (name for name in real.fields.keys() - given.fields if real.fields[name].kind != "object")
    notable = [*filter(_NOTABLE.match, added), *(f"the field {name}" for name in others)]
    notable += [f"the alias {name}" for name in held["aliases"] if not name.startswith("mico-")]
    if len(held["mappings"].get("dynamic_templates", ())) > len(mappings.get("dynamic_templates", ())):
        notable.append("dynamic templates")
    if notable:
        log.warning("an index template of the cluster adds to %s: %s", index, ", ".join(sorted(notable)[:10]))


def _changed_fields(given: Catalog, real: Catalog) -> Iterator[str]:
    for name, field in given.fields.items():
        if field.options.get("type", "object") in _PLAIN_TYPES and name in real.fields:
            options = real.fields[name].options
            own = {"search_analyzer": field.options.get("analyzer")}
            own["search_quote_analyzer"] = field.options.get("search_analyzer", own["search_analyzer"])
            if options.get("type", "object") != field.options.get("type", "object"):
                yield f"the type of {name}"
            for option in _FIELD_OPTIONS:
                if option in options.keys() - field.options and options[option] not in (
                    own.get(option),
                    *_FALLBACK_ANALYZERS,
                ):
                    yield f"the {option} of {name}"


def _used_analysis(added: list[str], settings: Json, given: Catalog) -> set[str]:
    """Parts of analysis that a template defines under a name that our fields use."""
    references = [value for path, value in leaves([settings, given.mappings]) if path.endswith(_ANALYSIS_OPTIONS)]
    used = {"default_search", *(name for value in references for name in setting_list(str(value)))}
    if any("analyzer" not in field.options for field in given.of_kind("text")):
        used.add("default")
    parts = (key.split(".")[2:4] for key in added if key.startswith("index.analysis."))
    return {f"the {kind} {name}" for kind, name in parts if name in used}
