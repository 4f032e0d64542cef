"""Turns what the user named (paths, folders, patterns, objects) into the files or the objects to read."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from mico_os.errors import InputError, UsageError
from mico_os.inputs.formats.text_stream import name_of
from mico_os.inputs.messages import listed
from mico_os.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

Source = str | os.PathLike[str] | Iterable[Any]

_FORMATS = {"json": "json", "jsonl": "json", "ndjson": "json", "bulk": "json", "parquet": "parquet", "pq": "parquet"}
_FORMATS |= {"csv": "csv", "tsv": "tsv", "tab": "tsv", "xlsx": "csv"}  # a real workbook is known by its content
# Notes, the markers of Spark, our own bad rows, and the offset caches that the MICO authors' code leaves.
_NOT_DATA = re.compile(
    r"[._].*|~\$.*|(readme|licen[cs]e|notice)\b.*|.*\.md|mico-os-bad-rows\.jsonl|.*\.offset_per\d+\.json", re.IGNORECASE
)
_PROGRAM_LOG_NAME = r".*\.log|.*\.(log|json)[.-][\d.-]+"
_LOG_NAME = re.compile(rf".*\.(txt|xml|qrels?|topics|trec)|(qrels|topics)\b.*|{_PROGRAM_LOG_NAME}")


class Inputs(NamedTuple):
    name: str  # what messages call the whole
    paths: list[str]
    objects: Iterable[Any] = ()


def _unpacked_name(path: str) -> str:
    return re.sub(r"\.(gz|gzip|bz2|xz)$", "", os.path.basename(path).lower())


def format_by_name(path: str) -> str | None:
    return _FORMATS.get(os.path.splitext(_unpacked_name(path))[1][1:])


def _in_order(paths: Iterable[str]) -> list[str]:
    """part2 comes before part10, which matters because the last of a repeated id wins."""
    return sorted(paths, key=lambda path: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), path), path))


def _folder_files(folder: str, log: bool, with_log_files: bool) -> list[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    found = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [os.path.join(parent, name) for name in files if not _NOT_DATA.fullmatch(name)]
    other_names = re.compile("[^.]*|" + (_LOG_NAME.pattern if log else _PROGRAM_LOG_NAME if with_log_files else ""))
    data = _in_order(path for path in found if format_by_name(path) or other_names.fullmatch(_unpacked_name(path)))
    others = [os.path.relpath(path, folder) for path in _in_order(set(found) - set(data))]
    if not data:
        raise InputError(f"{folder} holds no JSON, CSV, TSV, Excel or Parquet file; found {listed(others, 5)}")
    if others:
        logger.warning("%s: left out files of other kinds: %s", folder, listed(others, 5))
    return data


def _beir_file(folder: Path, stem: str) -> str | None:
    paths = sorted(map(str, folder.glob(f"{stem}.*"))) if (folder / "qrels").is_dir() else []
    return next(filter(format_by_name, paths), None)


def _beir_split(folder: Path, split: str) -> str:
    splits = {path.name.partition(".")[0]: str(path) for path in sorted((folder / "qrels").iterdir())}
    if split not in splits:
        raise InputError(f"{folder} has no split {split!r}; found {listed(splits)}. Choose one with --beir-split")
    logger.info("%s: reading the %s split", folder, split)
    return splits[split]


def _expand(name: str, options: ReadOptions, log: bool, with_log_files: bool) -> list[str]:
    if name != "-" and not os.path.exists(name):
        name = os.path.expanduser(name)
    if os.path.isdir(name):
        if beir := _beir_file(Path(name), "queries" if log else "corpus"):
            return [_beir_split(Path(name), options.beir_split or "train") if log else beir]
        bad_rows = options.skip_bad and os.path.abspath(options.skip_bad)
        return [path for path in _folder_files(name, log, with_log_files) if os.path.abspath(path) != bad_rows]
    if name == "-" or os.path.exists(name):
        return [name]
    matches = _in_order(filter(os.path.exists, glob.glob(name, recursive=True)))
    if not matches:
        raise InputError(f"{name}: no file matches" if re.search(r"[*?]", name) else f"{name}: no such file or folder")
    return [path for match in matches for path in _expand(match, options, log, with_log_files)]


def beir_queries_beside(path: str) -> str | None:
    """The queries that belong to a qrels file inside a BEIR folder."""
    folder = Path(os.path.abspath(path)).parent
    return _beir_file(folder.parent, "queries") if folder.name == "qrels" else None


def _names_a_file(item: str) -> bool:
    if os.sep in item.strip(os.sep) and os.path.exists(item):
        return True
    return bool(format_by_name(item) or _LOG_NAME.fullmatch(item)) and ("*" in item or os.path.exists(item))


def resolve(source: Source, options: ReadOptions, *, log: bool, with_log_files: bool = False) -> Inputs:
    """Strings are paths, except that a log's list or generator of strings may be the queries themselves.

    Of a folder, a log also takes files with names such as `slow.log.1`. So does any input `with_log_files`.
    """
    if isinstance(source, Inputs):
        return source
    if isinstance(source, str | os.PathLike):
        source = (source,)
    elif hasattr(source, "columns") and hasattr(source, "to_dict"):
        source = source.to_dict("records")
    if isinstance(source, Mapping | bytes) or hasattr(source, "read") or not isinstance(source, Iterable):
        raise UsageError(f"expected a path or an iterable of records, not {type(source).__name__}")
    items = iter(source)
    start = list(islice(items, 1))
    first = start[0] if start else None
    are_paths = isinstance(first, str) and (not log or isinstance(source, tuple) or _names_a_file(first))
    if not (are_paths or isinstance(first, os.PathLike)):
        return Inputs("the log" if log else "the input", [], chain(start, items))
    names = [*start, *items]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise UsageError("paths and records cannot be mixed in one source")
    paths = [path for name in names for path in _expand(os.fspath(name), options, log, with_log_files)]
    whole = name_of(os.fspath(names[0])) + (" with the other files" if len(names) > 1 else "")
    return Inputs(whole, list(dict.fromkeys(paths)))
