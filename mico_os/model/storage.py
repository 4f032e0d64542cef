"""A model on disk: `model.json`, and one `.npy` file an array. Every byte is under a checksum.

model.json                      the version, method, language, fields, top words, summary, shards' mean lengths, tower
                                kinds, checksums, and queries to calibrate and tune on
sizes, cutoffs                  shard sizes, and the cutoff for each coverage in steps of 0.001
document_keys, document_shards  a hash of each document's id, text and vector, and its shard
query_keys                      hashes of the logged queries, so that `evaluate` can warn of overlap
router.*, documents.*           the towers, with words as 63-bit hashes. `auto` stores a word's statistics only for
                                shards that hold it, and the shards of the top 10 of up to a million words and pairs
vectors.*                       the router for vectors: the codes of its centres, their shards, cutoffs for each depth,
                                and vectors to calibrate on
"""

import json
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mico_os.errors import FormatError, MicoError
from mico_os.records import Json
from mico_os.text.array_files import map_array
from mico_os.text.counting import Array

FORMAT, VERSION = "mico-os model", 3
WITHOUT_VECTORS = 2  # the version of a model that has none, so that earlier releases can open it
HEADER = "model.json"
_ARRAY_NAME = re.compile(r"\w[\w.-]*")


def check_destination(folder: str | os.PathLike[str]) -> None:
    """Refuse a place where saving would destroy anything but a model."""
    path = Path(folder)
    if not path.exists():
        parent = next(parent for parent in path.resolve().parents if parent.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise MicoError(f"{path}: cannot save a model there, because {parent} is not a writable folder")
    elif not path.is_dir():
        raise MicoError(f"{path} is a file; a model is saved as a folder")
    elif names := {entry.name for entry in path.iterdir()}:
        try:
            own = {HEADER, *(f"{name}.npy" for name in _read_header(path)["arrays"])}
        except (FormatError, KeyError, TypeError):
            own = set()
        if others := sorted(names - own):
            raise MicoError(f"{path} holds {others[0]}, which is no part of a model; choose a new or empty folder")


def write_folder(folder: str | os.PathLike[str], content: Json, arrays: Mapping[str, Array], version: int) -> None:
    check_destination(folder)
    path = Path(folder).resolve()
    fresh, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{role}") for role in ("new", "old"))
    fresh.mkdir(parents=True)
    try:
        for name, array in arrays.items():
            np.save(fresh / f"{name}.npy", np.asarray(array, order="C"), allow_pickle=False)
        checksums = {name: _file_checksum(fresh / f"{name}.npy") for name in arrays}
        header = json.loads(json.dumps({"format": FORMAT, "version": version, "model": content, "arrays": checksums}))
        (fresh / HEADER).write_bytes(json.dumps(header | {"checksum": _checksum(header)}, indent=1).encode())
        if path.exists():
            path.rename(old)
        fresh.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(fresh, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def read_folder(folder: str | os.PathLike[str]) -> tuple[Json, dict[str, Array]]:
    path = Path(folder)
    header = _read_header(path)
    version = header.get("version")
    if isinstance(version, int) and version > VERSION:
        raise FormatError(f"{path}: the model has format {version}, and this release reads {VERSION}; upgrade mico-os")
    if header.pop("checksum", None) != _checksum(header):
        raise _damaged(path, f"{HEADER} was altered")
    arrays = {}
    for name, checksum in header["arrays"].items():
        file = path / f"{name}.npy"
        if not _ARRAY_NAME.fullmatch(name) or not file.is_file():
            raise _damaged(path, f"{file.name} is missing")
        if _file_checksum(file) != checksum:
            raise _damaged(path, f"{file.name} was cut short or altered")
        arrays[name] = map_array(file)
    return header["model"], arrays


def _read_header(path: Path) -> Json:
    if not path.is_dir():
        raise FormatError(f"{path}: no such model folder")
    try:
        header = json.loads((path / HEADER).read_bytes())
    except FileNotFoundError:
        raise FormatError(f"{path} is not a model, or is damaged: {HEADER} is missing") from None
    except (ValueError, RecursionError):
        raise _damaged(path, f"{HEADER} is not valid JSON") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _damaged(path, f"{HEADER} does not describe a mico-os model")
    return header


def _damaged(path: Path, cause: str) -> FormatError:
    return FormatError(f"{path}: the model is damaged ({cause}); restore it or train again")


def _checksum(header: Json) -> int:
    return zlib.crc32(json.dumps(header, sort_keys=True).encode())


def _file_checksum(file: Path) -> int:
    checksum = 0
    with file.open("rb") as stream:
        while block := stream.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum
