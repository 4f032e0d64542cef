"""Fits the cost model's prices to a node's CPU, and checks them on corpora that they were not fitted to."""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
from scipy import optimize

import mico_os
from benchmarks.bodies import KINDS
from mico_os.engines.steps import Request
from mico_os.generations.connect import connect
from mico_os.generations.view import ViewCache
from mico_os.model.cost_model import PRICES, Units
from mico_os.records import Json
from mico_os.search.compile import LiveIndex, compile_query
from mico_os.search.plan import Plan, estimate, plan_search
from mico_os.search.query import make_query
from mico_os.search.route import route
from mico_os.search.run import Responses, run_plan
from mico_os_cli.printing.terminal import print_table

_BANDS = 3  # queries are measured in so many groups by their postings, so that the fit can tell postings from visits
_FUZZY_THINNING = 10
# Plans split a search so that these two grow in step with its visits, so no fit can tell them apart. They are set to
# give the size of a part that measures best, about nine shards.
_SET_BY_HAND = ("searches", "branch_leaves")
_PULL_TO_PRESENT = 0.02  # settles the prices that the measurements leave open


def observations(name: str, url: str, queries: Sequence[str], cpu: Callable[[], float]) -> Iterator[Json]:
    """The mean units and engine CPU of each kind of request, on an ordinary index and on its copy of the same name."""
    engine, fields = connect(name, url), mico_os.status(name, url=url).text_fields
    cluster, index = engine.cluster, LiveIndex(engine, ViewCache(engine, 0).current())
    shards = int(cluster.call("GET", f"/{name}/_settings")[name]["settings"]["index"]["number_of_shards"])

    def planned(body: Json, options: Json) -> Plan:
        compiled = engine.run(compile_query(index, make_query(None, body=body, **options), ask_engine=True))
        return plan_search(compiled, route(compiled, None), estimate(compiled))

    def measured(label: str, searches: Sequence[tuple[Units, Callable[[], object]]]) -> Json:
        for _ in range(2):  # the first pass warms the node up
            cluster.call("POST", "/_cache/clear?request=true")
            before = cpu()
            for _, send in searches:
                send()
        units = np.mean([each._replace(requests=1) for each, _ in searches], axis=0)
        return {"label": label, "units": units.tolist(), "ms": 1000 * (cpu() - before) / len(searches)}

    for kind in ("plain", "filtered", "exact_count", "facet", "exact", "fuzzy"):
        bodies = [KINDS[kind].body(text, fields) for text in queries[:: _FUZZY_THINNING if kind == "fuzzy" else 1]]
        pairs = [(planned(body, KINDS[kind].options), body) for body in bodies]
        pairs.sort(key=lambda pair: sum(pair[0].estimates.postings))
        for band in range(_BANDS):
            own = pairs[len(pairs) * band // _BANDS : len(pairs) * (band + 1) // _BANDS]
            sends = (functools.partial(cluster.send, Request("POST", f"/{name}/_search", body)) for _, body in own)
            yield measured(
                f"{kind}, {shards} ordinary shards",
                list(zip((each.ordinary_units(shards) for each, _ in own), sends, strict=True)),
            )
            for part, other in (("hits", "counts"), ("counts", "hits")):
                alone = [replace(plan, **{other: None}) for plan, _ in own if getattr(plan, part)]
                searches = [
                    (getattr(plan, part).units, lambda plan=plan: engine.run(run_plan(plan, Responses())))
                    for plan in alone
                ]
                if len(searches) > len(own) / 4:
                    yield measured(f"{kind}, {part}", searches)


def fitted(rows: Sequence[Json]) -> Units:
    """Least squares of the relative errors, with no price below zero."""
    units, present = np.array([np.divide(row["units"], row["ms"]) for row in rows]), np.array(PRICES)
    pull = np.where(np.isin(Units._fields, _SET_BY_HAND), 100, _PULL_TO_PRESENT) * np.sqrt(len(rows))
    scale = 1 / np.median(units @ present)  # this machine's speed
    system = np.vstack([units * present * scale, np.diag(pull)])
    factors, _ = optimize.nnls(system, np.concatenate([np.ones(len(rows)), pull]))
    return Units(*(factors * present).tolist())


_FILES = {"multiple": True, "required": True, "type": click.Path(True, dir_okay=False, path_type=Path)}


@click.command()
@click.option("--fit", **_FILES, help="A file that `python -m benchmarks.proxy cost --prices` wrote. Repeatable.")
@click.option("--check", **_FILES, help="The same, for another corpus.")
def main(fit: Sequence[Path], check: Sequence[Path]) -> None:
    seen = {path: json.loads(path.read_bytes()) for path in (*fit, *check)}
    new = fitted([row for path in fit for row in seen[path]])
    print_table(
        ("unit", "price now", "fitted"),
        [(name, f"{now:.3g}", f"{own:.3g}") for name, now, own in zip(Units._fields, PRICES, new, strict=True)],
    )

    def within_a_third(rows: Sequence[Json], prices: Units) -> str:
        """Only ratios of prices are used, so the machine's speed is taken out."""
        ratios = np.array([np.dot(row["units"], prices) / row["ms"] for row in rows])
        return f"{np.mean(abs(ratios / np.median(ratios) - 1) < 1 / 3):.0%}"

    rows = [(path.stem, *(within_a_third(own, each) for each in (PRICES, new))) for path, own in seen.items()]
    print_table(("kinds within a third", "now", "fitted"), rows)


if __name__ == "__main__":
    main()
