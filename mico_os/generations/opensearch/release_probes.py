"""Finds out, by asking, where an engine's release stems or scores in its own way."""

import collections
import logging
import re
from collections.abc import Iterable

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.definitions import analysis_steps
from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import EngineError
from mico_os.generations.protocol import Traits
from mico_os.text.analyzer import analyzer_for

log = logging.getLogger(__name__)

_WORDS_PER_REQUEST = 5000
_WORDS_CHECKED = 20_000
_MAX_OVERRIDES = 500


def stem_overrides(cluster: Cluster, language: str, texts: Iterable[str]) -> dict[str, str]:
    """Our stems for the words that the engine stems otherwise. Each release has its own edition of Snowball."""
    analyzer = analyzer_for(language)
    if not analyzer.language.stemmer:
        return {}
    seen = collections.Counter(word for text in texts for word in analyzer.words(text))
    stems = {
        word.text: word.term
        for word, _ in seen.most_common(_WORDS_CHECKED)
        if word.text.isalpha() and word.text.islower()
    }
    words = list(stems)
    overrides: dict[str, str] = {}
    filters = [analysis_steps(language)["stemmer"]]
    for start in range(0, max(len(words), 1), _WORDS_PER_REQUEST):
        chunk = words[start : start + _WORDS_PER_REQUEST] or ["probe"]
        try:
            found = cluster.call("POST", "/_analyze", {"tokenizer": "keyword", "filter": filters, "text": chunk})
        except Fault as fault:
            if fault.status == 400 and re.search("stemmer|snowball", str(fault), re.IGNORECASE):
                raise EngineError(f"{cluster.place} has no {language} stemmer: try --language none") from None
            if fault.status in (400, 401, 403, 413):
                log.warning("the engine's stems were not checked against ours: %s", fault)
                return overrides
            raise
        for word, token in zip(chunk, found["tokens"], strict=True):
            if token["token"] and stems.get(word, token["token"]) != token["token"] and len(overrides) < _MAX_OVERRIDES:
                overrides[word] = stems[word]
    return overrides


def read_traits(cluster: Cluster, control_index: str) -> Traits:
    """Read from how the engine scores the manifest, since forks and compatibility modes misreport their version."""
    optional = [{"term": {"kind": "manifest"}}, {"term": {"pending": False}}]
    query = {"bool": {"must": {"match": {"probe": "probe"}}, "should": optional}}
    body = {"query": query, "explain": True, "_source": False}
    hits = cluster.search_all_shards(control_index, body)["hits"]["hits"]
    if not hits:
        raise EngineError(f"the manifest in {control_index} is not searchable yet")
    nodes = [hits[0]["_explanation"]]
    for node in nodes:
        nodes += node.get("details", ())
    return Traits(
        any(node["description"] == "boost" and node["value"] > 1 for node in nodes),
        any(node["description"].startswith("weight(kind:") for node in nodes),
        any(node["description"].startswith("weight(pending:") for node in nodes),
        "_type" in hits[0],  # hits lost their type in the same releases that moved to Lucene 9
    )
