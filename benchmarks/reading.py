"""Shows that reading streams: ten times the rows take about ten times as long, in about the same memory.

    python -m benchmarks.reading [--rows 100000]

The files are synthetic and seeded. Each is read in a fresh process, and the time is that process's CPU time.
"""

import argparse
import csv
import gzip
import json
import multiprocessing
import random
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from mico_os.inputs import read_corpus, read_log

Rows = Iterator[dict[str, Any]]
WORDS = [f"word{number}" for number in range(20_000)]


def documents(count: int) -> Rows:
    rng = random.Random(0)
    for number in range(count):
        yield {
            "id": f"d{number}",
            "title": " ".join(rng.choices(WORDS, k=3)),
            "text": ", ".join(rng.choices(WORDS, k=10)),
            "price": rng.randrange(100, 100_000) / 100,
        }


def pairs(count: int) -> Rows:
    rng = random.Random(0)
    for _ in range(count):
        yield {"query": " ".join(rng.choices(WORDS, k=2)), "doc_id": f"d{rng.randrange(count)}", "count": 2}


def wide_row(count: int) -> Rows:
    yield {"id": "d0", "title": "word"} | {f"column{number}": number for number in range(count - 2)}


def write(path: Path, rows: Rows) -> None:
    opener: Any = gzip.open if path.suffix == ".gz" else open
    with opener(path, "wt", encoding="utf-8", newline="") as file:
        if ".jsonl" in path.suffixes:
            file.writelines(json.dumps(row) + "\n" for row in rows)
        elif path.suffix == ".json":
            file.writelines(("," if number else "[") + json.dumps(row) for number, row in enumerate(rows))
            file.write("]")
        else:
            first = next(rows)
            writer = csv.writer(file, delimiter="\t" if path.suffix == ".tsv" else ",")
            writer.writerows([list(first), first.values()])
            writer.writerows(row.values() for row in rows)


def measure(path: Path) -> tuple[int, float, float]:
    """Rows read, CPU seconds, and peak megabytes."""
    read_corpus([{"id": 1, "text": "loads what reading imports"}]).close()
    start = time.process_time()
    rows = read_log(path).rows if path.name.startswith("log") else len(read_corpus(path))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rows, seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def run(path: Path, make: Callable[[int], Rows], count: int) -> tuple[float, float]:
    write(path, make(count))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows, seconds, megabytes = pool.submit(measure, path).result()
    path.unlink()
    if rows != count:
        raise SystemExit(f"{path.name}: read {rows} of {count} rows")
    return seconds, megabytes


def time_columns(path: Path, count: int) -> float:
    write(path, wide_row(count))
    return measure(path)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the readers on some rows, and on ten times as many.")
    parser.add_argument("--rows", type=int, default=100_000, help="rows in the smaller file")
    count = parser.parse_args().rows
    print(f"| file | CPU s, {count:,} rows | CPU s, {10 * count:,} rows | ratio | rows a second | peak MB |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("docs.jsonl", "docs.jsonl.gz", "docs.json", "docs.csv", "log.tsv"):
            make = pairs if name.startswith("log") else documents
            small, small_peak = run(Path(folder, name), make, count)
            large, large_peak = run(Path(folder, name), make, 10 * count)
            print(
                f"| {name} | {small:.2f} | {large:.2f} | {large / small:.1f} | {10 * count / large:,.0f} "
                f"| {small_peak:.0f}, then {large_peak:.0f} |",
                flush=True,
            )
        narrow, wide = (time_columns(Path(folder, "wide.csv"), columns) for columns in (1000, 10_000))
    print(f"\nOne row of 1,000 columns takes {narrow:.2f} CPU s, and one of 10,000 takes {wide:.2f}.")


if __name__ == "__main__":
    main()
