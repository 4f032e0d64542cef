"""A linear map, or a network of one hidden layer, over a TF-IDF vector of unit length."""

from collections.abc import Sequence

import numpy as np

from mico_os.model.bm25 import merge_fields
from mico_os.model.towers import Tower, softmax, sum_rows
from mico_os.text.analyzer import Word
from mico_os.text.counting import Array, CountedDocuments
from mico_os.text.sorted_keys import find_keys


class DenseTower(Tower):
    kind = "dense"

    @classmethod
    def build(
        cls,
        keys: Array,
        idf: Array,
        weights: Array,
        bias: Array,
        *,
        output: Array | None = None,
        output_bias: Array | None = None,
    ) -> "DenseTower":
        """Logits are `x @ weights + bias`; with `output`, they are `tanh(that) @ output + output_bias`.

        `keys`, `idf` and `weights` have a row for each word, in any order. x is (1 + log count) * idf, of unit length.
        """
        order = np.argsort(keys)
        layers = {"idf": idf[order], "weights": weights[order], "bias": bias, "output": output}
        layers["output_bias"] = output_bias
        arrays = {name: np.asarray(layer, np.float32) for name, layer in layers.items() if layer is not None}
        return cls({}, {"keys": keys[order], **arrays})

    def query_probabilities(self, text: str, words: Sequence[Word]) -> Array | None:
        counts: dict[int, int] = {}
        for word in words:
            counts[word.key] = counts.get(word.key, 0) + 1
        places = find_keys(self.arrays["keys"], np.array(list(counts), np.int64))
        known = places >= 0
        places = places[known]
        if not len(places):
            return None
        values = (1 + np.log(np.array(list(counts.values()), np.float32)[known])) * self.arrays["idf"][places]
        return softmax(self._finish(values @ self.arrays["weights"][places] / max(values @ values, 1e-12) ** 0.5))

    def prior(self) -> Array:
        return softmax(self._finish(np.zeros_like(self.arrays["bias"])))

    def document_logits(self, batch: CountedDocuments) -> Array:
        rows, terms, counts = merge_fields(batch.fields, [field.counts for field in batch.fields])
        distinct, numbers = np.unique(terms, return_inverse=True)
        places = find_keys(self.arrays["keys"], batch.keys(distinct))[numbers]
        known = places >= 0
        rows, places, size = rows[known], places[known], len(batch.documents)
        values = (1 + np.log(counts[known])) * self.arrays["idf"][places]
        values /= np.sqrt(np.maximum(np.bincount(rows, values**2, size), 1e-12))[rows]
        return self._finish(sum_rows(self.arrays["weights"], places, values.astype(np.float32), rows, size))

    def _finish(self, sums: Array) -> Array:
        logits: Array = sums + self.arrays["bias"]
        if "output" in self.arrays:
            logits = np.einsum("...h,hs->...s", np.tanh(logits), self.arrays["output"]) + self.arrays["output_bias"]
        return logits
