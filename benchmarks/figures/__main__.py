"""Measures every table of savings, writes it into the manual, and draws the plots. See docs/performance.md."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click

from benchmarks.figures import plots, tables

_ROOT = Path(__file__).parents[2]
_CORPORA = {
    "manuals": "manuals",
    "wordnet": "wordnet",
    "large": "perturbed --of {data}/manuals",
    "synthetic": "synthetic --documents 8000000",
}
_CLIENT, _PROXY = "benchmarks {corpus} --clients 1", "benchmarks.proxy cost --data {corpus} --searches 1500"
_LARGE = f"{_CLIENT} --ordinary-shards 16 --brief --queries 2000 --merged --kind plain"
_TRAFFIC = "--traffic plain --traffic mixed --traffic faceted --traffic sorted"
# Each is named as the file that it writes: the benchmark, and then its corpus.
RUNS = {
    "client-manuals": f"{_CLIENT} --ordinary-shards 64 --queries 2500",
    "client-large": f"{_LARGE} --kind boosted --kind exact_total --kind facet",
    "client-synthetic": _LARGE,
    "proxy-manuals": f"{_PROXY} --shards 64 --shards 16 --shards 2 {_TRAFFIC}",
    "proxy-wordnet": f"{_PROXY} --shards 32",
    "vectors-wordnet": "benchmarks.vectors searches {corpus} --embedder minilm --queries 500",
    "vectors-manuals": "benchmarks.vectors searches {corpus} --embedder wordllama --queries 500",
    "writes-wordnet": "benchmarks.writing --data {corpus}",
}


def _run(command: str, *more: object, **folders: Path) -> None:
    words = [word.format(**folders) for word in shlex.split(command)]
    subprocess.run([sys.executable, "-m", *words, *map(str, more)], check=True, cwd=_ROOT)


def _corpus(data: Path, name: str) -> Path:
    if not any((data / name).glob("test.*")):
        if name == "large":
            _corpus(data, "manuals")
        _run(f"benchmarks.corpora {_CORPORA[name]}", data / name, data=data)
    return data / name


def _rewrite(page: Path, name: str, table: str) -> None:
    """A table follows a comment with its name."""
    text = page.read_text()
    page.write_text(re.sub(rf"(<!--{name}-->\n)(\|.*\n)*", lambda found: found[1] + table, text))


@click.command()
@click.argument("runs", nargs=-1, type=click.Choice(list(RUNS)))
@click.option("--data", default="benchmarks/out/data", type=click.Path(path_type=Path), help="Missing sets are built.")
@click.option("--out", default="benchmarks/out", type=click.Path(path_type=Path), help="Folder for the figures.")
def main(runs: tuple[str, ...], data: Path, out: Path) -> None:
    """Makes the RUNS, or by default all that --out lacks. A table is rewritten once all its runs are there."""
    data, out = data.resolve(), out.resolve()
    for name in runs or [each for each in RUNS if not (out / f"{each}.json").exists()]:
        _run(RUNS[name], "--out", out / "unfinished", corpus=_corpus(data, name.partition("-")[2]))
        (out / "unfinished" / f"{name}.json").replace(out / f"{name}.json")  # a benchmark also writes it on the way
    measured = {name: json.loads(file.read_bytes()) for name in RUNS if (file := out / f"{name}.json").exists()}
    for name, (make, *needed) in tables.TABLES.items():
        if measured.keys() >= set(needed):
            for page in (_ROOT / "README.md", *_ROOT.glob("docs/*.md")):
                _rewrite(page, name, tables.markdown(make(*map(measured.get, needed))))
    for name, (draw, *needed) in plots.PLOTS.items():
        if measured.keys() >= set(needed):
            (_ROOT / "docs/images" / f"{name}.svg").write_text(draw(*map(measured.get, needed)))


if __name__ == "__main__":
    main()
