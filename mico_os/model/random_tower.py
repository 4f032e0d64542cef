"""Scores that depend on nothing but a hash of the text."""

import hashlib
from collections.abc import Sequence

import numpy as np

from mico_os.model.towers import Tower, softmax
from mico_os.text.analyzer import Word
from mico_os.text.counting import Array, CountedDocuments


class RandomTower(Tower):
    kind = "random"

    def query_probabilities(self, text: str, words: Sequence[Word]) -> Array | None:
        return softmax(self._noise(f"query {text}")) if words else None

    def document_logits(self, batch: CountedDocuments) -> Array:
        return np.array([self._noise(f"document {document.id}") for document in batch.documents])

    def _noise(self, text: str) -> Array:
        digest = hashlib.shake_128(f"{self.settings['seed']} {text}".encode(errors="surrogatepass"))
        draws: Array = np.frombuffer(digest.digest(4 * self.settings["shards"]), "<u4") / 2**32
        return draws.astype(np.float32)
