"""Bundles on the local disk, by fingerprint, so that a restart downloads nothing."""

import contextlib
import hashlib
import logging
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from mico_os.engines.steps import T
from mico_os.errors import FormatError

log = logging.getLogger(__name__)

_KEPT_FOR_A_NAME = 4


def cache_folder(name: str) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mico-os"
    return Path(os.path.expanduser(os.environ.get("MICO_OS_CACHE_DIR") or default)) / name


def _fingerprint(archive: IO[bytes]) -> str:
    digest = hashlib.sha256()
    archive.seek(0)
    while block := archive.read(1 << 20):
        digest.update(block)
    archive.seek(0)
    return digest.hexdigest()


@contextlib.contextmanager
def packed(folder: Path) -> Iterator[tuple[IO[bytes], str]]:
    with tempfile.TemporaryFile() as archive:
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as writer:
            for path in sorted(folder.rglob("*")):
                is_hashes = path.stem.endswith("keys")  # a quarter of a bundle, which no effort would shrink
                writer.write(path, path.relative_to(folder), zipfile.ZIP_STORED if is_hashes else None)
        yield archive, _fingerprint(archive)


def keep(name: str, fingerprint: str, folder: Path) -> bool:
    """Copy a bundle into the cache, whole or not at all. False where the cache cannot be written."""
    name_folder = cache_folder(name)
    try:
        name_folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=name_folder, prefix=".") as staging:
            shutil.copytree(folder, Path(staging, "bundle")).rename(name_folder / fingerprint)
        for old in sorted(name_folder.glob("[!.]*"), key=os.path.getmtime)[:-_KEPT_FOR_A_NAME]:
            shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        log.debug("the model was not cached: %s", error)
    return os.path.isdir(name_folder / fingerprint)


def open_cached(name: str, fingerprint: str, download: Callable[[], Iterator[bytes]], load: Callable[[Path], T]) -> T:
    cached = cache_folder(name) / fingerprint
    if os.path.isdir(cached):
        try:
            return load(cached)
        except FormatError:
            shutil.rmtree(cached, ignore_errors=True)
    with tempfile.TemporaryFile() as archive, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        archive.writelines(download())
        if _fingerprint(archive) != fingerprint:
            raise FormatError(f"the model of {name!r} in the cluster is damaged: index it again")
        with zipfile.ZipFile(archive) as reader:
            reader.extractall(folder)
        # Without a cache, the memory maps outlive their files.
        return load(cached if keep(name, fingerprint, Path(folder)) else Path(folder))
