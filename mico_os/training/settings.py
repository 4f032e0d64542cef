"""The settings of training. Light to import: the command line builds its flags from these fields."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from mico_os.errors import UsageError

# Every method reads these. The other settings are MICO's.
COMMON_SETTINGS = ("sample_size", "relations")


def _setting(kind: type, help: str, *, default: Any = None, least: float = 0, above: bool = False) -> Any:
    return field(default=default, metadata={"kind": kind, "help": help, "least": least, "above": above})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each setting has the name of its command-line flag. None stands for the method's own default."""

    sample_size: int | None = _setting(
        int, "Most documents to fit on; the rest are placed in a stream. Default: 200,000, fewer if long.", least=1
    )
    relations: Sequence[str] = _setting(
        tuple, "Train on this relation of the log alone, such as click. Repeatable. Default: all.", default=()
    )
    beta: float | None = _setting(float, "MICO: weight of even shard sizes. Default: 10, mico-q 3, BERT 5.")
    gamma: float | None = _setting(float, "mico-q: weight of agreement between a query's documents. Default: 3.")
    hidden: int | None = _setting(int, "MICO: units in the hidden layer. Default: 20.", least=1)
    vocabulary_size: int | None = _setting(int, "MICO: most frequent words to use. Default: 20,000.", least=1)
    shared_tower: bool = _setting(bool, "MICO: one tower for queries and documents.", default=False)
    separate_vocabularies: bool = _setting(
        bool, "MICO: a vocabulary for each tower, for queries in another language.", default=False
    )
    steps: int | None = _setting(int, "MICO: most batches to train on; it stops early by itself.", least=1)
    batch_size: int | None = _setting(int, "MICO: pairs in a batch. Default: 256, BERT 64.", least=1)
    learning_rate: float | None = _setting(float, "MICO: Adam's rate. Default: 0.03, BERT heads 0.0002.", above=True)
    encoder: str | None = _setting(str, "Use BERT towers from this hub name or folder. Needs the extra `bert`.")
    query_prompt: str | None = _setting(str, "BERT: text before each query. Default: the encoder's own.")
    document_prompt: str | None = _setting(str, "BERT: text before each document. Default: the encoder's own.")
    fine_tune: bool = _setting(bool, "BERT: train the encoder too, not the heads alone.", default=False)
    checkpoints: str | os.PathLike[str] | None = _setting(str, "BERT: folder to keep checkpoints in.")  # noqa: RUF009
    resume: bool = _setting(bool, "BERT: go on from the last checkpoint.", default=False)

    @staticmethod
    def read_by(method: str) -> set[str]:
        """The names of the settings that make a difference to a method."""
        names = {each.name for each in fields(Settings)}
        return {"mico": names - {"gamma"}, "mico-q": names}.get(method, set(COMMON_SETTINGS))

    def __post_init__(self) -> None:
        relations = [self.relations] if isinstance(self.relations, str) else self.relations
        object.__setattr__(self, "relations", tuple(relations))
        for each in fields(self):
            value, kind, least = getattr(self, each.name), each.metadata["kind"], each.metadata["least"]
            if value is None or kind not in (int, float):
                continue
            above = each.metadata["above"]
            if not isinstance(value, int | kind) or not least <= value < math.inf or (above and value == least):
                wanted = f"{'a whole' if kind is int else 'a'} number {'above' if above else 'of at least'} {least}"
                raise UsageError(f"{each.name.replace('_', ' ')} must be {wanted}, not {value!r}")
        if self.shared_tower and self.separate_vocabularies:
            raise UsageError("a shared tower has one vocabulary; drop --shared-tower or --separate-vocabularies")
        if self.encoder is None and (self.fine_tune or self.checkpoints or self.resume):
            raise UsageError("--fine-tune, --checkpoints and --resume are for BERT towers; give --encoder too")
        if self.encoder is None and (self.query_prompt or self.document_prompt):
            raise UsageError("--query-prompt and --document-prompt are for BERT towers; give --encoder too")
        if self.resume and not self.checkpoints:
            raise UsageError("--resume needs the folder to resume from; give --checkpoints too")
