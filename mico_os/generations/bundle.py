"""The *bundle* is what a client needs beside a generation's indices: its model, statistics and schema."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from mico_os.errors import FormatError
from mico_os.generations import format_1
from mico_os.generations.catalog import Catalog
from mico_os.generations.manifest import check_format
from mico_os.generations.schema import Schema
from mico_os.model.model import Model
from mico_os.records import Json, TextField
from mico_os.text.shard_frequencies import CountedField, Frequencies, load_fields, save_fields

FORMAT = 3
OTHER_SHAPES = "*"  # the key of the tuning for bodies of a shape that has none of its own
# Every client downloads them, at 10 bytes each. A copy places the other documents by their words, as training did.
MAX_KNOWN_DOCUMENTS = 16_000_000


class Tuning(NamedTuple):
    """How to route the bodies of one shape, as calibrated on the application's own."""

    weights: Sequence[float]  # of the router's signals
    cutoffs: Sequence[float]  # as a model's
    bodies: int


class FirstPass(NamedTuple):
    """To how many of a shard's best hits by text alone some bodies' score functions must be applied."""

    window: int
    kept: float  # of the true top 10


@dataclass(frozen=True)
class Bundle:
    model: Model
    schema: Schema
    sizes: list[int]
    catalog: Catalog
    fields: Mapping[str, CountedField]
    tunings: Mapping[str, Tuning] = field(default_factory=dict)  # by shape
    bodies: bytes = b"[]"  # the JSON of those that were calibrated on, for the next sync
    format: int = FORMAT
    word_tables: Sequence[Frequencies] = ()  # format 1: each text field's words, by our own analysis
    # The live writes that syncs and retrainings have taken in since `index`. None where a release did not count them.
    earlier_writes: int | None = 0
    # For ever more candidates, the share of the exact neighbours in a shard that its graph finds.
    graph_recalls: Sequence[tuple[int, float]] = ()
    first_passes: Mapping[str, FirstPass] = field(default_factory=dict)  # by shape and functions

    @functools.cached_property
    def exhaustive_cost(self) -> tuple[int, int]:
        """All documents, and those of the largest shard."""
        return sum(self.sizes), max(self.sizes)

    @functools.cached_property
    def dominant_terms(self) -> dict[str, list[dict[int, int]]]:
        counted = (each.name for each in self.catalog.of_kind("text") if each.name in self.fields)
        return {name: self.fields[name].table.dominant_terms() for name in counted}

    def hide_own_fields(self, response: Json) -> None:
        """Take out of a response what the user's mapping does not have."""
        if self.format == 1:
            format_1.drop_field_aliases(response)

    def save(self, folder: Path) -> None:
        model, known = self.model, slice(MAX_KNOWN_DOCUMENTS)  # they are in the order of their hashes
        model = replace(model, document_keys=model.document_keys[known], document_shards=model.document_shards[known])
        model.save(folder / "model")
        description: Json = {"format": FORMAT, "sizes": self.sizes, "schema": asdict(self.schema)}
        description |= {
            "catalog": self.catalog.to_json(),
            "tunings": self.tunings,
            "graph_recalls": self.graph_recalls,
            "first_passes": self.first_passes,
            "earlier_writes": self.earlier_writes,
        }
        description["fields"] = save_fields(self.fields, folder / "statistics")
        (folder / "bundle.json").write_text(json.dumps(description))
        (folder / "bodies.json").write_bytes(self.bodies)

    @classmethod
    def load(cls, folder: Path) -> "Bundle":
        try:
            saved = json.loads((folder / "bundle.json").read_bytes())
            check_format(saved, FORMAT, "the stored model")
            saved["schema"]["text_fields"] = tuple(TextField(*each) for each in saved["schema"]["text_fields"])
            model, sizes = Model.load(folder / "model"), saved["sizes"]
            if saved["format"] == 1:
                schema, catalog, fields, tables = format_1.read(saved["schema"], folder / "statistics")
                return cls(model, schema, sizes, catalog, fields, format=1, word_tables=tables, earlier_writes=None)
            fields = load_fields(saved["fields"], folder / "statistics")
            tunings = {shape: Tuning(*each) for shape, each in saved["tunings"].items()}
            bodies = (folder / "bodies.json").read_bytes()
            schema, catalog = Schema(**saved["schema"]), Catalog(**saved["catalog"])
            return cls(
                model,
                schema,
                sizes,
                catalog,
                fields,
                tunings,
                bodies,
                format=saved["format"],
                earlier_writes=saved.get("earlier_writes"),
                graph_recalls=[(count, recall) for count, recall in saved.get("graph_recalls", ())],
                first_passes={shape: FirstPass(*each) for shape, each in saved.get("first_passes", {}).items()},
            )
        except (EOFError, KeyError, OSError, TypeError, ValueError) as error:
            raise FormatError(f"the stored model in {folder} is damaged: {error}") from None
