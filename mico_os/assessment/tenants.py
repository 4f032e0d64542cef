"""Finds a filter by tenant, which the engine's own `routing` serves better than a copy can."""

import collections
from collections.abc import Sequence

from mico_os.assessment.kinds import required_clauses
from mico_os.engines.opensearch.faults import tolerating
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.records import Json, listed

_LEAST_SHARE = 0.8  # of the searches. A filter that users choose, such as a brand, is on far fewer
_FEWEST_TENANTS = 5  # a filter with fewer values is a status or a language


def single_values(body: Json) -> dict[str, str]:
    """The fields that a body holds to one value."""
    found = {}
    for clause in required_clauses(body.get("query"), "filter", "must"):
        spec = clause.get("term") or clause.get("terms")
        for name, given in spec.items() if isinstance(spec, dict) else ():
            values = listed(given.get("value", []) if isinstance(given, dict) else given)
            if name not in ("boost", "_name") and len(values) == 1:
                found[name] = str(values[0])
    return found


def tenant_field(bodies: Sequence[tuple[Json, int]]) -> str | None:
    """Each body comes with how often it is asked."""
    searches, values = collections.Counter[str](), collections.defaultdict[str, set[str]](set)
    for body, times in bodies:
        for name, value in single_values(body).items():
            searches[name] += times
            values[name].add(value)
    usual = [name for name, count in searches.items() if count >= _LEAST_SHARE * sum(times for _, times in bodies)]
    widest = max(usual, key=lambda each: len(values[each]), default=None)
    return widest if widest and len(values[widest]) >= _FEWEST_TENANTS else None


def has_custom_routing(source: OrdinaryIndex) -> bool:
    with tolerating(400):
        body = {"query": {"exists": {"field": "_routing"}}, "size": 0, "track_total_hits": 1}
        return bool(source.send(body)["hits"]["total"]["value"])
    return False
