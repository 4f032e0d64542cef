"""One transformer with two heads, for queries and for documents. torch is imported when the first text arrives."""

import functools
import importlib.util
import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mico_os.errors import MicoError
from mico_os.model.towers import Tower, softmax
from mico_os.records import Document, Json
from mico_os.text.analyzer import Analyzer, Word
from mico_os.text.counting import Array, CountedDocuments

if TYPE_CHECKING:
    from mico_os.model.bert_encoder import Encoder

_CACHED_QUERIES = 4096


def require_bert_extra() -> None:
    if not all(importlib.util.find_spec(name) for name in ("torch", "transformers", "safetensors")):
        raise MicoError('BERT towers need torch and transformers; in a clone of mico-os, run: pip install ".[bert]"')


def document_text(document: Document) -> str:
    return " ".join(filter(None, document.texts))


class BertTower(Tower):
    """A head is the arrays `HEAD.centre`, `HEAD.scale`, and `HEAD.weights.I` and `HEAD.bias.I` for each layer I."""

    kind = "bert"

    def __init__(self, settings: Json, arrays: Mapping[str, Array]) -> None:
        require_bert_extra()
        super().__init__(settings, arrays)
        self._lock = threading.Lock()
        self._encoder: Encoder | None = None
        self._cached_query = functools.lru_cache(_CACHED_QUERIES)(lambda text: self.logits("queries", [text])[0])

    def query_probabilities(self, text: str, words: Sequence[Word]) -> Array | None:
        return softmax(self._cached_query(text)) if words else None

    def many_query_probabilities(self, texts: Sequence[str], analyzer: Analyzer) -> list[Array | None]:
        rows = softmax(self.logits("queries", texts)) if texts else ()
        return [row if analyzer.words(text) else None for text, row in zip(texts, rows, strict=True)]

    def document_logits(self, batch: CountedDocuments) -> Array:
        return self.logits("documents", [document_text(document) for document in batch.documents])

    def logits(self, head: str, texts: Sequence[str]) -> Array:
        with self._lock:
            if self._encoder is None:
                from mico_os.model.bert_encoder import Encoder

                self._encoder = Encoder.restore(self.settings, self.arrays)
        vectors = self._encoder.vectors(self._encoder.prompted(head, texts))
        values: Array = (vectors - self.arrays[f"{head}.centre"]) / self.arrays[f"{head}.scale"]
        for layer in range(self.settings["layers"]):
            inputs = np.tanh(values) if layer else values
            values = inputs @ self.arrays[f"{head}.weights.{layer}"].T + self.arrays[f"{head}.bias.{layer}"]
        return values
