"""Ranks by the text first, and applies a body's score functions only to each shard's best hits, as a rescore.

Under a function the engine must score every match. Without it, it skips most postings. A hit that the function would
lift from beyond the window is lost. So a build measures that on the application's bodies, and more shards make up.
"""

import zlib
from collections.abc import Iterable
from typing import Any

from mico_os.generations.bundle import FirstPass
from mico_os.model.selection import checked_coverage
from mico_os.records import Json
from mico_os.search.compile import Compiled

_MAX_SHARE_OF_MISSES = 0.5  # of all that a search may miss. More shards can make up for no more
_MIN_MATCHES_PER_HIT = 8  # of a window. With fewer, scoring its hits again costs what skipping saves
# Each of these sees the first pass's scores or matches, or cannot stand beside a rescore.
_OBSTACLES = ("rescore", "sort", "min_score", "search_after", "terminate_after", "profile", "explain")
_VARYING = ("query", "filter", "origin")  # from one search to the next, in the same functions


def first_pass_key(compiled: Compiled) -> str | None:
    """What a body shares with those whose loss stands for its own. None where it needs one pass."""
    query, facts = compiled.query, compiled.query.facts
    if not facts.has_score_function or facts.vector or facts.names_clauses or facts.has_inner_hits:
        return None
    is_selective = query.top is None and query.size and not (query.ranks_every_match or compiled.needs_dfs)
    if not is_selective or "matches" in facts.uses_scores or not query.options.keys().isdisjoint(_OBSTACLES):
        return None
    functions = repr(_without_what_varies(compiled.notes.score_functions))
    return f"{compiled.shape}-{zlib.crc32(functions.encode(errors='replace')):08x}"


def _without_what_varies(value: Any) -> Any:
    if isinstance(value, dict):
        return [(key, _without_what_varies(value[key])) for key in sorted(value) if key not in _VARYING]
    return list(map(_without_what_varies, value)) if isinstance(value, list | tuple) else value


def first_pass_of(compiled: Compiled, coverage: float | None) -> FirstPass | None:
    """The one that was calibrated for such bodies, if the coverage has room for what that loses."""
    passes = compiled.index.view.bundle.first_passes
    found = passes.get(first_pass_key(compiled) or "") if passes else None
    return found if found and 1 - found.kept <= _MAX_SHARE_OF_MISSES * (1 - checked_coverage(coverage)) else None


def window_for(first_pass: FirstPass, hits: int, matches: Iterable[float]) -> int:
    """For so many `hits`, from shards with so many matches each. 0 where one pass is as cheap."""
    window = max(first_pass.window, hits)
    return window if max(matches, default=0) >= _MIN_MATCHES_PER_HIT * window else 0


def as_rescore(clause: Json, window: int) -> Json:
    """The hits get this clause's scores alone."""
    return {"window_size": window, "query": {"rescore_query": clause, "query_weight": 0}}
