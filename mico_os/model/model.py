"""A trained model: where each document lives, and which shards a query should visit."""

import functools
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mico_os.model.selection import corpus_shares, select_shards
from mico_os.model.storage import VERSION, WITHOUT_VECTORS, read_folder, write_folder
from mico_os.model.towers import Tower, restore_tower, softmax
from mico_os.records import Document, Json, TextField, VectorField
from mico_os.text.analyzer import analyzer_for, term_key
from mico_os.text.counting import Array, count_few
from mico_os.text.sorted_keys import find_keys

if TYPE_CHECKING:
    from mico_os.inputs import Layout
    from mico_os.model.vector_router import VectorRouter

MAX_SHARDS = 1024
# The fields of a Model that are saved as JSON, and those that are saved as arrays.
_PLAIN = ("method", "language", "id_field", "topics", "summary", "size_cap", "probes")
_ARRAYS = ("sizes", "document_keys", "document_shards", "query_keys", "cutoffs")


class Route(NamedTuple):
    shards: list[int]  # all of them, best first
    probabilities: list[float]
    routable: bool


def document_keys_of(documents: Iterable[Document]) -> Array:
    """A hash of each document's id, searched text and vector."""
    texts = ("\0".join((each.id, *each.texts)).encode(errors="surrogatepass") + each.vector for each in documents)
    return np.frombuffer(b"".join([hashlib.blake2b(text, digest_size=8).digest() for text in texts]), "<i8")


def vectors_of(documents: Sequence[Document], field: VectorField) -> tuple[Array, Array]:
    """The places of the documents that have a vector, and those vectors as rows."""
    places = np.flatnonzero([bool(each.vector) for each in documents])
    return places, np.frombuffer(b"".join([each.vector for each in documents]), np.float32).reshape(
        -1, field.dimensions
    )


def query_keys_of(queries: Iterable[str]) -> Array:
    """A hash of each query that ignores case and spacing."""
    return np.array([term_key(" ".join(query.casefold().split())) for query in queries], np.int64)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """Made by `train` or `Model.load`. It never changes, and is safe across threads."""

    method: str
    language: str
    id_field: str | None
    text_fields: tuple[TextField, ...]
    sizes: Array
    topics: list[list[str]]
    summary: Json
    router: Tower
    document_tower: Tower
    size_cap: float | None  # the largest shard over the mean, for methods that hold one
    document_keys: Array  # sorted
    document_shards: Array
    query_keys: Array  # sorted
    # One for each coverage from 0 to 1, in even steps. A query searches as many shards as have a probability of
    # at least the cutoff times their share of the corpus.
    cutoffs: Array
    probes: dict[str, list[str]]  # queries by kind, to tune and calibrate again on another corpus
    vectors: "VectorRouter | None" = None  # it also places the documents that have one
    # For each text field, each shard's mean length over the corpus's. None in the models of earlier releases.
    length_ratios: Mapping[str, Sequence[float]] | None = None

    def __repr__(self) -> str:
        return f"<Model {self.method}: {self.sizes.sum():,} documents in {self.shards} shards>"

    @property
    def shards(self) -> int:
        return len(self.sizes)

    @property
    def vector_field(self) -> VectorField | None:
        return self.vectors.field if self.vectors else None

    @property
    def layout(self) -> "Layout":
        """How to read documents for this model."""
        from mico_os.inputs import Layout  # the workers that count words need none of the readers

        return Layout(self.id_field, self.text_fields, vector_field=self.vector_field)

    @functools.cached_property
    def prior(self) -> Array:
        """The probabilities for a query with no routable word."""
        prior = self.router.prior()
        return np.full(self.shards, 1 / self.shards) if prior is None else prior

    @functools.cached_property
    def corpus_shares(self) -> Array:
        return corpus_shares(self.sizes)

    def route(self, text: str) -> Route:
        probabilities = self.router.query_probabilities(text, analyzer_for(self.language).words(text))
        routable = probabilities is not None
        if probabilities is None:
            probabilities = self.prior
        order = (-probabilities).argsort(kind="stable")
        return Route(order.tolist(), probabilities[order].tolist(), routable)

    def select(self, text: str, *, top: int | None = None, coverage: float | None = None) -> list[int]:
        """The shards to search, best first: the first `top`, or enough to keep `coverage` of the top 10 on average."""
        probabilities = self.router.query_probabilities(text, analyzer_for(self.language).words(text))
        return select_shards(self, probabilities, top=top, coverage=coverage).chosen

    def learned_shards(self, keys: Array) -> Array:
        """For each of `document_keys_of(documents)`, its shard in training, or -1."""
        places = find_keys(self.document_keys, keys)
        return np.where(places >= 0, self.document_shards[places], -1)

    def assign(self, documents: Sequence[Document]) -> Array:
        """The learned shard where id, text and vector are unchanged, else the likeliest one. No size cap."""
        keys = document_keys_of(documents)
        shards = self.learned_shards(keys)
        if len(new := np.flatnonzero(shards < 0)):
            probabilities = self.document_probabilities([documents[at] for at in new.tolist()])
            # Documents of which the tower knows nothing are spread by their hash.
            undecided = np.ptp(probabilities, axis=1) == 0
            shards[new] = np.where(undecided, keys[new] % self.shards, probabilities.argmax(axis=1))
        return shards

    def document_probabilities(self, documents: Sequence[Document]) -> Array:
        if not documents:
            return np.zeros((0, self.shards), np.float32)
        batch = count_few(analyzer_for(self.language), documents)
        probabilities = softmax(self.document_tower.document_logits(batch))
        if self.vectors:
            places, rows = vectors_of(documents, self.vectors.field)
            probabilities[places] = self.vectors.probabilities(rows)
        return probabilities

    def trained_on(self, queries: Sequence[str]) -> Array:
        """For each query, whether it was in the training log."""
        return find_keys(self.query_keys, query_keys_of(queries)) >= 0

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the folder whole or not at all. It replaces a model there, and refuses anything else."""
        content: Json = {name: getattr(self, name) for name in _PLAIN}
        content |= {"text_fields": self.text_fields, "length_ratios": self.length_ratios, "towers": {}}
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        for role, tower in (("router", self.router), ("documents", self.document_tower)):
            if role == "router" or tower is not self.router:
                content["towers"][role] = {"kind": tower.kind, "settings": tower.settings}
                arrays |= {f"{role}.{name}": array for name, array in tower.arrays.items()}
        if self.vectors:
            content["vectors"] = self.vectors.settings
            arrays |= {f"vectors.{name}": array for name, array in self.vectors.arrays.items()}
        write_folder(folder, content, arrays, VERSION if self.vectors else WITHOUT_VECTORS)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Model":
        """Memory-map a saved model. A damaged or newer one raises FormatError."""
        content, arrays = read_folder(folder)

        def arrays_of(role: str) -> dict[str, Array]:
            return {name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{role}.")}

        towers = {}
        for role, saved in content["towers"].items():
            towers[role] = restore_tower(saved["kind"], saved["settings"], arrays_of(role))
        fields: Json = {name: content[name] for name in _PLAIN} | {name: arrays[name] for name in _ARRAYS}
        if "vectors" in content:
            from mico_os.model.vector_router import VectorRouter

            fields["vectors"] = VectorRouter(content["vectors"], arrays_of("vectors"))
        return cls(
            text_fields=tuple(TextField(*field) for field in content["text_fields"]),
            length_ratios=content.get("length_ratios"),
            router=towers["router"],
            document_tower=towers.get("documents", towers["router"]),
            **fields,
        )
