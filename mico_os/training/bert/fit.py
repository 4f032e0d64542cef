"""Trains the heads on the frozen encoder's vectors and then, if asked, the encoder with them."""

import dataclasses
import hashlib
import logging
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from mico_os.errors import InputError
from mico_os.model.bert_encoder import Encoder, seeded
from mico_os.model.bert_tower import BertTower, document_text
from mico_os.text.counting import Array
from mico_os.training.bert.checkpoints import Checkpoints
from mico_os.training.bert.pretrained import load_encoder
from mico_os.training.bert.stage import Pairs, Plan, Stage
from mico_os.training.training_data import Learned, TrainingData

logger = logging.getLogger(__name__)

_BETA, _GAMMA, _BATCH_SIZE = 5.0, 3.0, 64
# The paper's learning rates. --learning-rate replaces the first, and the second keeps its proportion.
_HEAD_RATE, _ENCODER_RATE = 2e-4, 5e-6
_HEAD_STEPS, _FINE_TUNING_PASSES, _MAX_FINE_TUNING_STEPS = 20_000, 3, 50_000
_VALIDATION_PAIRS = 1000
_TEXTS_AT_ONCE = 8192
# Settings that may change between a run and its resumption.
_FREE_SETTINGS = {"encoder": None, "steps": None, "fine_tune": False, "checkpoints": None, "resume": False}

Vectors = Callable[[Array], torch.Tensor]


class _Head(torch.nn.Module):  # type: ignore[misc]
    """Reads standardised vectors, so that one learning rate suits every encoder."""

    centre: torch.Tensor
    scale: torch.Tensor

    def __init__(self, vectors: torch.Tensor, hidden: int | None, shards: int) -> None:
        super().__init__()
        self.register_buffer("centre", vectors.mean(dim=0))
        self.register_buffer("scale", (vectors - self.centre).square().mean().sqrt().clamp(min=1e-3))
        widths = [vectors.shape[1], *([hidden] if hidden else []), shards]
        self.layers = torch.nn.ModuleList(map(torch.nn.Linear, widths, widths[1:]))

    def forward(self, vectors: torch.Tensor) -> torch.Tensor:
        values = (vectors.to(self.centre.device) - self.centre) / self.scale
        for number, layer in enumerate(self.layers):
            values = layer(values.tanh() if number else values)
        return values

    def arrays(self, role: str) -> dict[str, Array]:
        tensors = {"centre": self.centre, "scale": self.scale}
        for number, layer in enumerate(self.layers):
            tensors[f"weights.{number}"], tensors[f"bias.{number}"] = layer.parameters()
        return {f"{role}.{name}": tensor.detach().cpu().numpy() for name, tensor in tensors.items()}


def fit_bert(data: TrainingData, is_mico_q: bool) -> Learned:
    settings = data.settings
    if settings.vocabulary_size or settings.separate_vocabularies:
        logger.warning("BERT towers have their encoder's vocabulary, so the vocabulary settings have no effect")
    encoder = load_encoder(str(settings.encoder))
    fitted, held_out = data.pairs
    if not fitted.links.nnz:
        raise InputError(
            "BERT towers have nothing to learn from: there are no links, and no words to sample queries from"
        )
    pairs, rng = Pairs(fitted.links), data.rng("bert")
    held_rows, held_documents = Pairs(held_out.links).draw(_VALIDATION_PAIRS, rng)
    held_documents = np.append(held_documents, rng.integers(len(data.documents), size=_VALIDATION_PAIRS // 2))
    queries, documents = [*fitted.texts, *held_out.texts], [document_text(document) for document in data.documents]
    run = _fingerprint(data, encoder, [*queries, *documents], is_mico_q)
    given = {"queries": settings.query_prompt, "documents": settings.document_prompt}
    encoder.prompts |= {role: prompt for role, prompt in given.items() if prompt is not None}
    checkpoints = Checkpoints(settings.checkpoints, run, encoder.pooling, encoder.prompts, resume=settings.resume)
    encoder.prompts = checkpoints.prompts
    queries, documents = encoder.prompted("queries", queries), encoder.prompted("documents", documents)
    frozen_queries, frozen_documents = _frozen_vectors(encoder, queries, documents, checkpoints)
    with seeded(int(rng.integers(2**63))):
        placer = _Head(frozen_documents, settings.hidden, data.shards)
        router = placer if settings.shared_tower else _Head(frozen_queries, settings.hidden, data.shards)
    heads = torch.nn.ModuleList(dict.fromkeys([router, placer])).to(encoder.device)
    rate = settings.learning_rate or _HEAD_RATE

    def train(plan: Plan, rates: dict[torch.nn.Module, float], of_queries: Vectors, of_documents: Vectors) -> None:
        def forward(query_rows: Array, document_rows: Array) -> tuple[torch.Tensor, torch.Tensor]:
            return router(of_queries(query_rows)), placer(of_documents(document_rows))

        stage = Stage(plan, rates, forward, pairs)
        stage.run(lambda: _validation_score(*forward(len(fitted.texts) + held_rows, held_documents)), checkpoints)

    for_heads, for_encoder = _plans(data, is_mico_q, int(rng.integers(2**63)))
    train(for_heads, {heads: rate}, lambda rows: frozen_queries[rows], lambda rows: frozen_documents[rows])
    vectors = frozen_documents
    if settings.fine_tune:
        rates = {heads: rate, encoder.network: rate * _ENCODER_RATE / _HEAD_RATE}
        train(for_encoder, rates, _live_vectors(encoder, queries), _live_vectors(encoder, documents))
        vectors = _encode(encoder, documents, "documents")
    with torch.no_grad():
        assignment = placer(vectors).argmax(dim=1).cpu().numpy()
    stored, arrays = encoder.stored()
    arrays |= router.arrays("queries") | placer.arrays("documents")
    tower = BertTower(stored | {"layers": len(placer.layers)}, arrays)
    return Learned(assignment, tower, tower)


def _plans(data: TrainingData, is_mico_q: bool, seed: int) -> tuple[Plan, Plan]:
    settings = data.settings
    size = settings.batch_size or _BATCH_SIZE
    for_heads = Plan(
        name="heads",
        steps=(None if settings.fine_tune else settings.steps) or _HEAD_STEPS,
        check_every=500,
        batch_size=size,
        corpus_batch_size=1024,
        beta=_BETA if settings.beta is None else settings.beta,
        gamma=(_GAMMA if settings.gamma is None else settings.gamma) if is_mico_q else 0,
        clip=1 if is_mico_q else 10,
        seed=seed,
    )
    steps = settings.steps or min(
        math.ceil(_FINE_TUNING_PASSES * data.pairs[0].links.nnz / size), _MAX_FINE_TUNING_STEPS
    )
    return for_heads, for_heads._replace(
        name="encoder",
        steps=steps,
        check_every=max(100, steps // 50),
        corpus_batch_size=size,
        seed=seed + 1,
    )


def _fingerprint(data: TrainingData, encoder: Encoder, texts: Sequence[str], is_mico_q: bool) -> str:
    settings, links = dataclasses.asdict(data.settings) | _FREE_SETTINGS, data.pairs[0].links
    # Defaults are left out, so that a release with a new setting still resumes an older run.
    given = sorted((name, value) for name, value in settings.items() if value not in (None, ()) and value is not False)
    digest = hashlib.sha256(repr((data.shards, data.seed, is_mico_q, given)).encode())
    for text in texts:
        digest.update(text.encode(errors="replace") + b"\0")
    for array in (links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data):
        digest.update(array.tobytes())
    for name, tensor in encoder.network.named_parameters():
        if "pooler" not in name:
            digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def _frozen_vectors(
    encoder: Encoder, queries: Sequence[str], documents: Sequence[str], checkpoints: Checkpoints
) -> tuple[torch.Tensor, torch.Tensor]:
    if saved := checkpoints.load("vectors"):
        vectors = saved[0]
    else:
        vectors = {
            "queries": _encode(encoder, queries, "queries"),
            "documents": _encode(encoder, documents, "documents"),
        }
        checkpoints.save("vectors", vectors, {})
    return vectors["queries"], vectors["documents"]


def _encode(encoder: Encoder, texts: Sequence[str], kind: str) -> torch.Tensor:
    parts = []
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        logger.info("encoding %s on the %s: %s of %s done", kind, encoder.device.type, f"{start:,}", f"{len(texts):,}")
        parts.append(encoder.vectors(texts[start : start + _TEXTS_AT_ONCE]))
    return torch.from_numpy(np.vstack(parts))


def _live_vectors(encoder: Encoder, texts: Sequence[str]) -> Vectors:
    def vectors(rows: Array) -> torch.Tensor:
        distinct, places = np.unique(rows, return_inverse=True)
        return encoder.embed([texts[row] for row in distinct])[places]

    return vectors


def _validation_score(queries: torch.Tensor, documents: torch.Tensor) -> float:
    """Coverage at 1, less its cost. `documents` has one row for each query, and then a draw from the corpus."""
    first, shards = queries.argmax(dim=1), documents.argmax(dim=1)
    linked, corpus = shards[: len(first)], shards[len(first) :]
    return float((first == linked).float().mean() - (first[:, None] == corpus).float().mean())
