"""How closely results follow one ordinary index: as built, trained on a quarter, and after edits."""

import contextlib
import random
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

import mico_os
from benchmarks.building import load_ordinary, read_documents
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.replay.bench import through
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.evaluation.replay.truth import Found, Truth
from mico_os.inputs import read_corpus
from mico_os.records import Json
from mico_os.training.placement.placement import Placement


def _truths(url: str, index: str, fields: Sequence[str], queries: Sequence[str]) -> dict[str, Truth]:
    with contextlib.closing(Cluster(url)) as cluster:
        single = OrdinaryIndex(cluster, index, fields)
        return {query: truth for query in queries if (truth := single.truth(query)).size}


def _kept(search: Callable[[str], Found], truths: dict[str, Truth]) -> float:
    return fmean(truth.kept_by(search(query).ids) for query, truth in truths.items())


def _edited(documents: list[Json], rng: random.Random) -> list[Json]:
    """A tenth of the documents: half gain another's text, and half are replaced by it."""
    edits = []
    for number, old in enumerate(rng.sample(documents, len(documents) // 10)):
        other = rng.choice(documents)
        edits.append({**other, "id": old["id"]} if number % 2 else {**old, "text": f"{old['text']} {other['text']}"})
    return edits


def accuracy(name: str, url: str, docs: Path, log: Path, model: Path, queries: Sequence[str]) -> Json:
    live = mico_os.status(name, url=url)
    documents, rng = list(read_documents(docs)), random.Random(0)
    load_ordinary(url, f"{name}-single", live.indices[0], 1, documents)
    truths, figures = _truths(url, f"{name}-single", live.text_fields, queries), {}
    trained = mico_os.Model.load(model)
    with mico_os.Client(name, url) as client:
        homes = dict(zip((each["id"] for each in documents), _assigned(trained, docs), strict=True))

        def held(query: str) -> Found:
            shards = client.search(query, top=4).shards
            return Found([key for key in truths[query].ids if homes[key] in shards], 0, 0)

        def measure(label: str) -> None:
            figures[f"{label}: all shards"] = _kept(through(client, exhaustive=True), truths)
            figures[f"{label}: top 4"] = _kept(through(client, top=4), truths)
            figures[f"{label}: coverage 0.95"] = _kept(through(client, coverage=0.95), truths)

        measure("as built")
        figures["as built: held by those 4 shards"] = _kept(held, truths)

        edits = _edited(documents, rng)
        client.upsert(edits)
        load_ordinary(
            url, f"{name}-edited", live.indices[0], 1, {each["id"]: each for each in documents + edits}.values()
        )
        original, truths = truths, _truths(url, f"{name}-edited", live.text_fields, queries)
        measure("10% edited")
        mico_os.sync(name, url=url)
        client.refresh()
        measure("10% edited, after sync")

        truths = original
        quarter = mico_os.train(rng.sample(documents, len(documents) // 4), log, shards=live.shards)
        mico_os.index(name, docs, model=quarter, url=url)
        client.refresh()
        measure("trained on a quarter")
    return figures


def _assigned(model: mico_os.Model, docs: Path) -> list[int]:
    with read_corpus(docs) as corpus:
        return Placement(model, corpus).assignment().tolist()
