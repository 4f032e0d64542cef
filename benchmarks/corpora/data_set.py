"""Writes a data set in the form that the benchmarks read."""

import gzip
import zlib
from collections.abc import Iterable
from pathlib import Path

import orjson

from mico_os.records import Json

_QUERIES_A_TEST_QUERY = 5


def write_data_set(folder: Path, documents: Iterable[Json], links: Iterable[tuple[str, str]]) -> None:
    """docs.jsonl.gz, train.tsv.gz and test.tsv.gz. A hash of the query picks its split, so none is in both."""
    folder.mkdir(parents=True, exist_ok=True)
    with gzip.GzipFile(folder / "docs.jsonl.gz", "wb", compresslevel=3, mtime=0) as out:
        out.writelines(orjson.dumps(document) + b"\n" for document in documents)
    splits: dict[str, list[str]] = {"train": [], "test": []}
    for query, key in dict.fromkeys(links):
        is_test = zlib.crc32(query.casefold().encode()) % _QUERIES_A_TEST_QUERY == 0
        splits["test" if is_test else "train"].append(f"{query}\t{key}\n")
    for split, lines in splits.items():
        (folder / f"{split}.tsv.gz").write_bytes(gzip.compress("".join(["query\tdoc_id\n", *lines]).encode(), mtime=0))
