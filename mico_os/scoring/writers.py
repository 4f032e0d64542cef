"""Writes a compiled query out for the shards of one request.

Each shard gets a branch of its own, behind a filter on `_index`. An index drops the other branches before it builds
its query, so they cost it little and do not count against its limit on clauses.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mico_os.generations.manifest import Generation
from mico_os.generations.statistics import FieldStatistics, TermStats, mask_of
from mico_os.records import Json
from mico_os.scoring.nodes import MATCH_NONE, UNSCORED, Node, Writer
from mico_os.scoring.scored_field import ScoredField

# Every shard reads the whole request, so branches cost its leaves times the square of its shards. Past this, which is
# about a second of the engine's time, one set of boosts under DFS serves all shards.
_MOST_LEAF_VISITS = 30_000_000


class _ShardWriter(Writer):
    scores = True

    def __init__(self, shard: int, prunes: bool) -> None:
        self._shard, self.shards, self._prunes = shard, 1 << shard, prunes

    def child(self, node: Node, boost: float) -> Json | None:
        can_match = node.possible_shards & self.shards or not (self._prunes and node.per_shard)
        return node.write(self, boost) if can_match else None

    def documents(self, statistics: FieldStatistics) -> int:
        return statistics.documents[self._shard]

    def frequency(self, stats: TermStats) -> int:
        return stats.frequency(self._shard)

    def idf(self, statistics: FieldStatistics, stats: TermStats) -> float:
        return statistics.shard_idf(stats, self._shard)

    def scale(self, target: ScoredField) -> float:
        return target.scales[self._shard]


class _DfsWriter(Writer):
    """Under DFS the engine adds up the statistics of the shards that it searches."""

    scores = True

    def __init__(self, shards: Sequence[int]) -> None:
        self._shards, self.shards = shards, mask_of(shards)
        self._frequencies: dict[int, tuple[TermStats, int]] = {}
        self._totals: dict[FieldStatistics, tuple[int, float]] = {}

    def _total(self, statistics: FieldStatistics) -> tuple[int, float]:
        if statistics not in self._totals:
            counts, ratios = statistics.counted.table.documents.tolist(), statistics.counted.length_ratios
            documents = max(sum(counts[shard] for shard in self._shards), 1)
            length = sum(counts[shard] * ratios[shard] for shard in self._shards)
            self._totals[statistics] = documents, length / documents or 1.0
        return self._totals[statistics]

    def documents(self, statistics: FieldStatistics) -> int:
        return self._total(statistics)[0]

    def length_ratio(self, statistics: FieldStatistics) -> float:
        return self._total(statistics)[1]

    def frequency(self, stats: TermStats) -> int:
        if id(stats) not in self._frequencies:
            self._frequencies[id(stats)] = stats, sum(map(stats.frequency, self._shards))
        return self._frequencies[id(stats)][1]


class _ShardUnderDfs(_ShardWriter):
    def __init__(self, shard: int, prunes: bool, joint: _DfsWriter) -> None:
        super().__init__(shard, prunes)
        self._joint = joint

    def documents(self, statistics: FieldStatistics) -> int:
        return self._joint.documents(statistics)

    def frequency(self, stats: TermStats) -> int:
        return self._joint.frequency(stats)

    def idf(self, statistics: FieldStatistics, stats: TermStats) -> float:
        return self._joint.idf(statistics, stats)

    def scale(self, target: ScoredField) -> float:
        """DFS replaces the mean length that the shard's k1 and b correct for. Undo that for a document of its mean."""
        own = target.statistics.counted.length_ratios[self._shard]
        right, used = (
            1 + target.k1 * (1 - target.b + target.b * length)
            for length in (own, own * own / self._joint.length_ratio(target.statistics))
        )
        return super().scale(target) * used / right


class _RequestWriter(Writer):
    """Writes the user's own clauses once, and the compiled ones inside them once for each shard."""

    def __init__(
        self, generation: Generation, writers: dict[int, _ShardWriter], without_functions: bool = False
    ) -> None:
        self._generation, self._writers, self.without_functions = generation, writers, without_functions

    def child(self, node: Node, boost: float) -> Json:
        if not (node.has_shard_boosts and node.per_shard):
            return node.write(self, boost) or MATCH_NONE
        branches: list[Json] = []
        for shard, writer in self._writers.items():
            if clause := writer.child(node, boost):
                if len(self._writers) == 1:
                    return clause
                gate = {"term": {"_index": self._generation.index(shard)}}
                branches.append({"bool": {"filter": gate, "must": clause}})
        return {"bool": {"should": branches}} if len(branches) > 1 else branches[0] if branches else MATCH_NONE


class Written(NamedTuple):
    clauses: list[Json]
    dfs: bool
    is_approximate: bool


def write_request(
    nodes: Sequence[Node], generation: Generation, shards: Sequence[int], prunes: bool, without_functions: bool = False
) -> Written:
    """`nodes` are a body's scoring queries. If it `prunes`, a shard's branch leaves out what it cannot match."""
    too_large = sum(node.leaves for node in nodes if node.has_shard_boosts) * len(shards) ** 2 > _MOST_LEAF_VISITS
    dfs = too_large or any(node.needs_dfs for node in nodes)
    writer: Writer
    if too_large:
        writer = _DfsWriter(shards)
    elif dfs:
        joint = _DfsWriter(shards)
        writer = _RequestWriter(generation, {shard: _ShardUnderDfs(shard, prunes, joint) for shard in shards})
    else:
        writer = _RequestWriter(generation, {shard: _ShardWriter(shard, prunes) for shard in shards}, without_functions)
    dfs_distorts_scores = dfs and (
        len(shards) < generation.shards or any(node.corrects_length or node.opaque for node in nodes)
    )
    is_approximate = dfs_distorts_scores or any(
        node.may_match_differently or node.may_score_differently for node in nodes
    )
    return Written([writer.child(node, 1) or MATCH_NONE for node in nodes], dfs, is_approximate)


def write_unscored(node: Node) -> Json:
    return UNSCORED.child(node, 1) or MATCH_NONE
