"""Trains several methods or settings over several seeds, and measures all on the same queries."""

import dataclasses
import logging
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mico_os.errors import InputError, UsageError
from mico_os.evaluation.advice import leading_measure
from mico_os.evaluation.baseline import Baseline
from mico_os.evaluation.candidates import Candidate, list_candidates
from mico_os.evaluation.evaluate import measure_placement, open_corpus, read_test_log, warn_of_overlap
from mico_os.evaluation.run_summary import recommend_candidate, summarise_runs
from mico_os.evaluation.workload import MAX_QUERIES, build_workload
from mico_os.inputs import Corpus, QueryLog, ReadOptions, Source, read_log
from mico_os.model.model import Model, query_keys_of
from mico_os.records import Json
from mico_os.text.languages import DEFAULT_LANGUAGE, language_named
from mico_os.training.placement.placement import Placement
from mico_os.training.settings import Settings
from mico_os.training.train import default_shards, train
from mico_os.training.whole_corpus import whole_corpus

logger = logging.getLogger(__name__)

_HELD_OUT_ONE_IN = 5


def compare(
    docs: Source,
    log: Source | QueryLog | None = None,
    test: Source | QueryLog | None = None,
    *,
    shards: int | None = None,
    methods: Sequence[str] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    seeds: int = 3,
    seed: int = 0,
    language: str = DEFAULT_LANGUAGE,
    read: ReadOptions | None = None,
    settings: Settings | None = None,
    source_shards: int | None = None,
) -> Json:
    """Train each of `methods` (default: all) on `log` with `seeds` seeds from `seed` on, and measure it on `test`.

    Without `test`, a fifth of the log's queries are held out. `sweep` maps "shards" or a setting's name to values to
    try, such as {"beta": [1, 2, 5, 10]}. `source_shards` is as in `evaluate`. The result is what
    `mico-os compare --json` prints.
    """
    if log is None and test is None:
        raise UsageError("there are no queries to compare on; give --log, --test or both")
    for name, number, least in (("seeds", seeds, 1), ("seed", seed, 0)):
        if not isinstance(number, int) or number < least:
            raise UsageError(f"{name} must be a whole number, {least} or more, not {number!r}")
    language = language_named(language).name
    candidates = list_candidates(methods, sweep or {}, settings or Settings(), 1 if shards is None else shards)
    with open_corpus(docs, read) as corpus:
        if shards is None and "shards" not in (sweep or {}):
            candidates = [candidate._replace(shards=default_shards(len(corpus))) for candidate in candidates]
        if (most := max(candidate.shards for candidate in candidates)) > len(corpus):
            raise InputError(f"{most} shards are more than the {len(corpus):,} documents; ask for fewer shards")
        fitted = None if log is None else read_log(log, read, corpus=corpus)
        if test is not None:
            test_log = read_test_log(test, read, corpus)
        elif fitted is not None:
            fitted, test_log = hold_out(fitted)
        workload = build_workload(corpus, whole_corpus(corpus, language), test_log)
        baseline = Baseline.of(source_shards, test_log.traffic)
        budgets = [top / most for top in (1, 2, 4, 8) if top < most] or [1.0]
        summaries = []
        for place, candidate in enumerate(candidates):
            runs = []
            for number in range(seed, seed + seeds):
                logger.info("candidate %d of %d: %s, seed %d", place + 1, len(candidates), candidate.name, number)
                started = time.process_time()
                model = _train(candidate, number, corpus, fitted, language)
                timed: Json = {"training_cpu_seconds": time.process_time() - started}
                runs.append(timed | measure_placement(Placement(model, corpus), workload, baseline))
            described = {"name": candidate.name, "method": candidate.method, "swept": candidate.swept}
            summaries.append(described | {"shards": candidate.shards} | summarise_runs(runs, budgets))
    queries = {name: count for name, count in runs[0]["queries"].items() if name != "unroutable"}
    warn_of_overlap(queries)
    return {
        "documents": runs[0]["documents"],
        "queries": queries,
        "judged_queries": runs[0]["judged_queries"],
        "baseline": baseline.describe(),
        "held_out": test is None,
        "seeds": list(range(seed, seed + seeds)),
        "candidates": summaries,
        "recommendation": recommend_candidate(summaries, leading_measure(queries)),
    }


def hold_out(log: QueryLog) -> tuple[QueryLog, QueryLog]:
    """The log to train on and the log to test on. Spellings that differ in case or spacing alone stay together."""
    keys = query_keys_of(log.queries)
    hashes = np.unique(keys)
    if len(hashes) < _HELD_OUT_ONE_IN:
        raise InputError(f"the log has {len(hashes)} distinct queries, too few to hold some out; give --test")
    chosen = np.isin(keys, hashes[: min(len(hashes) // _HELD_OUT_ONE_IN, MAX_QUERIES)])
    held = {query for query, is_chosen in zip(log.queries, chosen, strict=True) if is_chosen}

    def part(is_held: bool) -> QueryLog:
        links = [link for link in log.links if (link.query in held) == is_held]
        queries = [query for query in log.queries if (query in held) == is_held]
        return dataclasses.replace(log, links=links, queries=queries, rows=len(links), joined=len(links))

    return part(False), part(True)


def _train(candidate: Candidate, seed: int, corpus: Corpus, log: QueryLog | None, language: str) -> Model:
    settings = candidate.settings
    if settings.checkpoints:
        folder = "".join(each if each.isalnum() or each in "=." else "-" for each in f"{candidate.name} seed={seed}")
        settings = dataclasses.replace(settings, checkpoints=Path(settings.checkpoints) / folder)
    return train(
        corpus, log, shards=candidate.shards, method=candidate.method, seed=seed, language=language, settings=settings
    )
