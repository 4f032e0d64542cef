"""A large corpus of real text: a data set's documents, and then copies of them that each lack a fifth of the words.

Words keep their frequencies and their company. But a document's copies score alike and mostly share its shard, so a top
10 lies in fewer shards than it would among as many distinct documents.
"""

import gzip
import itertools
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

import orjson

from benchmarks.building import read_documents
from mico_os.records import Json

_KEPT_WORDS = 0.8


def _documents(originals: Path) -> Iterator[Json]:
    draw = random.Random(0).random
    yield from read_documents(originals)
    for copy in itertools.count(1):
        for each in read_documents(originals):
            text = " ".join([word for word in each["text"].split() if draw() < _KEPT_WORDS])
            yield each | {"id": f"{each['id']}-{copy}", "text": text}


def write_perturbed(folder: Path, data: Path, documents: int) -> None:
    """The logs stay as they are, and lead to the originals."""
    folder.mkdir(parents=True, exist_ok=True)
    with gzip.GzipFile(folder / "docs.jsonl.gz", "wb", compresslevel=1, mtime=0) as out:
        rows = itertools.islice(_documents(next(data.glob("docs.*"))), documents)
        out.writelines(orjson.dumps(each) + b"\n" for each in rows)
    for log in (*data.glob("train.*"), *data.glob("test.*")):
        shutil.copyfile(log, folder / log.name)
