"""What a model keeps of the exact neighbours, and what that costs, measured without a search engine."""

from collections.abc import Sequence

import numpy as np

from mico_os.inputs import Corpus
from mico_os.model import cost_model
from mico_os.model.model import Model
from mico_os.records import Json
from mico_os.text.counting import Array
from mico_os.training.relevance import PAGE_SIZE

_MAX_QUERIES = 2000  # each is compared with every document
# A few topical shards must be searched about so deep to find what an ordinary index's many find with 10 candidates.
_USUAL_CANDIDATES = 80


def measure_vectors(
    model: Model,
    corpus: Corpus,
    assignment: Array,
    logged: Sequence[Sequence[float]],
    coverages: Sequence[float],
    source_shards: int | None,
) -> Json:
    """On the `logged` vectors, or without any, on those that the model was calibrated on."""
    from mico_os.training.vectors.neighbours import exact_neighbours
    from mico_os.training.vectors.router_fit import rank_vectors

    router = model.vectors
    assert router
    field = router.field
    given = np.array([each for each in logged if len(each) == field.dimensions][:_MAX_QUERIES], np.float32)
    queries = given if len(given) else router.arrays["probes"]
    ranking = rank_vectors(model, queries, exact_neighbours(corpus, field, queries, PAGE_SIZE)[1], assignment)
    theirs = cost_model.knn_work(source_shards or model.shards, len(corpus), PAGE_SIZE, field.dimensions, PAGE_SIZE)
    on_source = cost_model.REQUEST + cost_model.on_ordinary_index(theirs).price

    def figures(coverage: float) -> Json:
        cutoffs = router.cutoffs(PAGE_SIZE)
        cutoff = cutoffs[round(coverage * (len(cutoffs) - 1))]
        shards, kept, share = (ranking.at_cutoff(cutoff, each) for each in (np.ones(model.shards), *ranking[:2]))
        ours = theirs._replace(shards=shards, matches=share * len(corpus), candidates=_USUAL_CANDIDATES)
        saving = on_source / (cost_model.REQUEST + cost_model.on_shards(ours).price)
        found = {"coverage": coverage, "mean_shards": shards, "exhaustive_coverage": kept, "resource_cost": share}
        return found | {"predicted_saving": saving}

    measured = {"queries": len(queries), "measured_on": "given" if len(given) else "calibration"}
    return field._asdict() | measured | {"by_coverage": list(map(figures, coverages))}
