"""The state of a training run, as safetensors files in a folder."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from mico_os.errors import FormatError, UsageError
from mico_os.records import Json

VERSION = 1
_SUFFIX = ".checkpoint.safetensors"

Tensors = dict[str, torch.Tensor]


class Checkpoints:
    """`run` is a hash of the inputs and settings. Without a folder, nothing is kept.

    A resumed run must use `prompts`, which are those that it began with.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, run: str, pooling: str, prompts: dict[str, str], *, resume: bool
    ) -> None:
        self._folder, self._run, self._pooling = Path(folder) if folder else None, run, pooling
        self.prompts = prompts
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not resume and any(self._folder.glob(f"*{_SUFFIX}")):
                raise UsageError(f"{folder} already holds checkpoints; add --resume to go on, or name another folder")
            if (header := self._header("vectors")) is not None:
                self.prompts = header.get("prompts", {})  # a release that knew no prompts used none

    def save(self, name: str, tensors: Tensors, progress: Json) -> None:
        """A crash midway leaves the previous checkpoint whole."""
        if self._folder is None:
            return
        draft = self._folder / f"{name}.partial"
        encoding = {"pooling": self._pooling, "prompts": self.prompts}
        header = json.dumps({"version": VERSION, "run": self._run, **encoding, "progress": progress})
        tensors = {key: tensor.detach().cpu().clone().contiguous() for key, tensor in tensors.items()}
        try:
            safetensors.torch.save_file(tensors, draft, {"mico-os": header})
            draft.replace(self._folder / f"{name}{_SUFFIX}")
        except safetensors.SafetensorError as error:
            raise OSError(f"{draft}: cannot write the checkpoint: {error}") from error
        finally:
            draft.unlink(missing_ok=True)

    def load(self, name: str) -> tuple[Tensors, Json] | None:
        if self._folder is None or (header := self._header(name)) is None:
            return None
        with _readable(file := self._folder / f"{name}{_SUFFIX}"):
            return safetensors.torch.load_file(file), header["progress"]

    def _header(self, name: str) -> Json | None:
        if self._folder is None or not (file := self._folder / f"{name}{_SUFFIX}").exists():
            return None
        with _readable(file):
            with safetensors.safe_open(file, "pt") as opened:
                header: Json = json.loads(opened.metadata()["mico-os"])
            if header["version"] > VERSION:
                raise FormatError(f"{file}: the checkpoint was written by a newer release; upgrade mico-os")
            if header["run"] != self._run or header.get("pooling", self._pooling) != self._pooling:
                raise UsageError(
                    f"{file} is from a run with other data or settings; repeat those, or name another folder"
                )
        return header


@contextmanager
def _readable(file: Path) -> Iterator[None]:
    try:
        yield
    except (safetensors.SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise FormatError(f"{file}: the checkpoint is damaged ({error}); delete it to repeat that stage") from error
