"""Calculates the busiest node's load from real routes, with and without `--max-replicas`. No engine is run.

Each trial repeats the queries by a Zipf law of power 1, in an order of its own. The replicas are planned from one
sample of that traffic, and judged on the traffic itself. Copies are placed as an engine places them: equally many on
each node, never two of a shard together, and blind to their load.
"""

from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from mico_os import Model
from mico_os.indexing.replicas.plan import plan_replicas
from mico_os.inputs import read_log
from mico_os.text.counting import Array
from mico_os_cli.printing.terminal import print_table

_SAMPLED_SEARCHES = 20_000
_PLACEMENTS = 20  # in each trial


def busiest_node(load: Array, replicas: Sequence[int], nodes: int, rng: np.random.Generator) -> float:
    """Over the mean node, in one random placement."""
    held, node_load = np.zeros(nodes), np.zeros(nodes)
    for shard in rng.permutation(len(load)):
        chosen = np.argsort(held + rng.random(nodes))[: 1 + replicas[shard]]
        held[chosen] += 1
        node_load[chosen] += load[shard] / len(chosen)
    return float(node_load.max() / node_load.mean())


@click.command()
@click.argument("model_folder", metavar="MODEL", type=click.Path(True, file_okay=False, path_type=Path))
@click.argument("log", type=click.Path(True, path_type=Path))
@click.option("--nodes", "node_counts", multiple=True, type=int, default=(3, 16, 32), show_default=True)
@click.option("--max-replicas", default=7, show_default=True)
@click.option("--trials", default=50, show_default=True)
def main(model_folder: Path, log: Path, node_counts: tuple[int, ...], max_replicas: int, trials: int) -> None:
    """MODEL is a trained model's folder, and LOG holds queries that it was not fitted on."""
    model, queries, rng = Model.load(model_folder), read_log(log).queries, np.random.default_rng(0)
    routes = np.zeros((len(queries), model.shards))
    for row, query in enumerate(queries):
        routes[row, model.select(query)] = 1
    zipf = 1 / np.arange(1, len(queries) + 1)
    traffic = [rng.permutation(zipf / zipf.sum()) for _ in range(trials)]
    loads = [(shares @ routes, rng.multinomial(_SAMPLED_SEARCHES, shares) @ routes) for shares in traffic]
    click.echo(f"The hottest shard gets {np.mean([load.max() / load.mean() for load, _ in loads]):.2f} x the mean.")
    rows = []
    for nodes in node_counts:
        for least, most in ((0, 0), (0, max_replicas), (1, 1), (1, max_replicas)):
            plans = [(load, plan_replicas(seen.tolist(), least, most)) for load, seen in loads]
            busiest = [busiest_node(load, plan, nodes, rng) for load, plan in plans for _ in range(_PLACEMENTS)]
            copies = np.mean([np.minimum(np.add(plan, 1), nodes).sum() for _, plan in plans])
            rows.append(
                (nodes, least, most, f"{copies:.0f}", f"{np.mean(busiest):.2f}", f"{np.quantile(busiest, 0.9):.2f}")
            )
    print_table(("nodes", "--replicas", "--max-replicas", "copies", "busiest node", "90th percentile"), rows, left=())


if __name__ == "__main__":
    main()
