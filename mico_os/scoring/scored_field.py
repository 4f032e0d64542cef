"""A field that has term statistics, with the BM25 parameters that its scores depend on."""

from mico_os.generations.catalog import Field
from mico_os.generations.protocol import Traits
from mico_os.generations.statistics import FieldStatistics


class ScoredField:
    def __init__(self, field: Field, statistics: FieldStatistics, traits: Traits, routed: bool) -> None:
        self.field, self.name, self.statistics, self.stats_of = field, field.name, statistics, statistics.stats_of
        self.routed = routed  # whether the router has learned its words
        self.by_bm25 = field.bm25 is not None  # else by the similarity `boolean`, which scores a match with its boost
        parameters: tuple[float, float] = field.bm25 or (0, 0)
        self.k1, self.b = parameters
        self.scaled = traits.scales_by_k1 or field.similarity["type"] == "LegacyBM25"
        ratios = statistics.counted.length_ratios
        # A shard's own k1 must not show in the factor k1 + 1.
        corrects_length = self.scaled and self.by_bm25 and field.kind == "text"
        self.scales = [
            (self.k1 + 1) / (field.corrected_bm25(each)[0] + 1) if corrects_length else 1.0 for each in ratios
        ]

    def score_of_value(self, documents: int) -> float:
        """BM25 of a keyword or boolean, which has no length or frequency, so that all matches score alike."""
        if not self.by_bm25:
            return 1.0
        norm = self.k1 * (1 - self.b + self.b / self.statistics.counted.mean_length)
        return self.statistics.corpus_idf(documents) * (self.k1 + 1 if self.scaled else 1) / (1 + norm)
