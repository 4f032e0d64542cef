"""What each part of `auto` earns: trains without it, and measures on a fifth of the training log."""

import dataclasses
import zlib
from pathlib import Path
from statistics import fmean
from unittest import mock

import click

import mico_os
from mico_os.evaluation.compare import hold_out
from mico_os.inputs import read_corpus, read_log
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.training.auto import hyperparameters
from mico_os_cli.printing.terminal import print_table

# For each part, the numbers that turn it off.
WITHOUT: dict[str, dict[str, object]] = {
    "nothing": {},
    "word pairs": {"MAX_PAIRS": 0, "MAX_SINGLE_WORDS": 0},
    "families": {"FAMILY_WEIGHT": 0},
    "gates": {"GATE_PRIOR": 1e12},
    "title queries": {"TITLE_SHARE": 0},
    "choice of link weight": {"LINK_WEIGHTS": (0.3, 0.3, 0.3)},
    "sharp link head": {"SHARPNESSES": (1,)},
    "word weights": {"WORD_SCALES": (0,)},
}


@click.command()
@click.argument("data", type=click.Path(True, file_okay=False, path_type=Path))
@click.option("--shards", default=64, show_default=True)
@click.option("--seeds", default=1, show_default=True)
@click.option("--thin", default=1, show_default=True, help="Train on one in this many of the queries.")
@click.option("--part", "parts", type=click.Choice(list(WITHOUT)), multiple=True, help="Default: each in turn.")
def main(data: Path, shards: int, seeds: int, thin: int, parts: tuple[str, ...]) -> None:
    """DATA is a data set's folder."""
    with read_corpus(next(data.glob("docs.*"))) as corpus:
        log, held_out = hold_out(read_log(next(data.glob("train.*")), corpus=corpus))
        kept = {query for query in log.queries if zlib.crc32(query.encode()) % thin == 0}
        log = dataclasses.replace(log, queries=sorted(kept), links=[link for link in log.links if link.query in kept])

        def figures(seed: int) -> list[float]:
            result = mico_os.evaluate(mico_os.train(corpus, log, shards=shards, seed=seed), corpus, held_out)
            tops = result["by_top"][0], result["by_top"][min(4, shards) - 1]
            dial = next(row for row in result["by_coverage"] if row["coverage"] == DEFAULT_COVERAGE)
            coverages = [100 * row[measure] for measure in ("link_coverage", "exhaustive_coverage") for row in tops]
            return [*coverages, dial["mean_shards"]]

        rows = []
        for part in parts or WITHOUT:
            with mock.patch.dict(vars(hyperparameters), WITHOUT[part]):
                runs = list(map(figures, range(seeds)))
            rows.append([part, *(f"{fmean(column):.1f}" for column in zip(*runs, strict=True))])
    print_table(("without", "links, top 1", "top 4", "exhaustive, top 1", "top 4", "shards for 95%"), rows)


if __name__ == "__main__":
    main()
