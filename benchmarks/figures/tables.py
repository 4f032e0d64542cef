"""The manual's tables of savings, from the files that the benchmarks write. A table's first row is its header."""

from collections.abc import Callable, Iterator, Sequence

from mico_os.records import Json

Rows = Iterator[Sequence[str]]

KINDS = {
    "plain": "plain top 10",
    "fuzzy": "fuzzy",
    "boosted": "`function_score`",
    "exact_total": "with an exact total",
    "exact_count": "both of those",
    "facet": "with a `terms` facet",
    "filtered": "with a range filter",
    "exact": "`exact=True`",
}
TRAFFIC = ("plain", "mixed", "faceted", "sorted")


def markdown(rows: Rows) -> str:
    header, *body = (f"| {' | '.join(row)} |\n".replace("  ", " ") for row in rows)
    return "".join([header, "|---|" + "--:|" * (header.count("|") - 2) + "\n", *body])


def times(ratio: float) -> str:
    return f"{ratio:.{int(ratio < 10)}f} x"


def _searches(run: Json, merged: bool = False) -> dict[str, Json]:
    found = {row["kind"]: row for row in run["searches"] if row["clients"] == 1 and ("merged" in row) == merged}
    return {kind: found[kind] for kind in KINDS if kind in found}


def _beside_ordinary(row: Json) -> list[str]:
    ours, theirs = row["ours"], row["ordinary"]
    return [
        f"{100 * ours['overlap_at_10']:.0f} / {100 * theirs['overlap_at_10']:.0f}",
        f"{ours['shards_searched']:.1f}",
        *(f"{ours[key]:.1f} / {theirs[key]:.1f}" for key in ("median_ms", "engine_cpu_ms")),
        f"**{times(row['saving'][0])}**",
    ]


_MEASURES = ("kept, %", "shards", "median ms", "engine CPU ms", "saving")


def client(manuals: Json) -> Rows:
    yield "search", *_MEASURES
    for kind, row in _searches(manuals).items():
        yield KINDS[kind], *_beside_ordinary(row)


def large_shards(large: Json, synthetic: Json) -> Rows:
    yield "search", *_MEASURES, "back to back", "if merged"
    for label, run in (("", large), ("8 million synthetic, ", synthetic)):
        merged = _searches(run, merged=True)
        for kind, row in _searches(run).items():
            others = row["busy_saving"], merged[kind]["saving"]
            yield label + KINDS[kind], *_beside_ordinary(row), *(times(each[0]) for each in others)


def builds(*runs: Json) -> Rows:
    lines: dict[str, Callable[[Json], str]] = {
        "our shards": lambda run: str(run["shards"]),
        "`train`, seconds / peak GB": lambda run: f"{run['train_seconds']:.0f} / {run['train_peak_mb'] / 1024:.1f}",
        "`index --model`, the same": lambda run: f"{run['index_seconds']:.0f} / {run['index_peak_mb'] / 1024:.1f}",
        "loading the ordinary index, seconds": lambda run: f"{run['ordinary_seconds']:.0f}",
        "stored model and statistics, MB": lambda run: f"{run['stored_model_mb']:.0f}",
        "a client's peak MB, over 3,000 searches": lambda run: f"{run['serving_peak_mb']:.0f}",
        "its seconds from start to first result": lambda run: f"{run['first_result_seconds']:.1f}",
    }
    yield "documents", *(f"{run['documents']:,}" for run in runs)
    for label, cell in lines.items():
        yield label, *map(cell, runs)


def _source_of(row: Json) -> int:
    return int(row["assess"]["source"]["shards"])


def proxy(wordnet: list[Json], manuals: list[Json]) -> Rows:
    lines = {
        "Engine CPU ms: through the proxy / the source alone": "{engine_ms:.1f} / {source_ms:.1f}",
        "Saving, with the proxy's own CPU": "{with_proxy:.1f} x",
        "Saving, as the status page estimates it": "{status_saving:.1f} x",
        "The proxy's own CPU ms, at one connection / at 32": "{proxy_ms:.1f} / {busy_proxy_cpu_ms:.1f}",
        "The engine's for a search of one shard": "{one_shard_ms:.1f}",
        "At 32 connections, searches a second": (
            "{busy_proxy_searches_per_second:.0f} / {busy_source_searches_per_second:.0f}"
        ),
        "Their 99th percentile ms": "{busy_proxy_p99_ms:.0f} / {busy_source_p99_ms:.0f}",
        "An idle copy, in points of one of the node's cores": "{idle_points_of_a_core:.1f}",
    }
    rows = wordnet[0], manuals[0]
    yield "plain searches", f"wordnet, {_source_of(rows[0])} shards", f"`manuals`, {_source_of(rows[1])}"
    for label, form in lines.items():
        yield label, *(form.format(**row, **row["overheads"]) for row in rows)


def traffic(wordnet: list[Json], manuals: list[Json]) -> Rows:
    def cell(row: Json) -> str:
        foretold = f"{row['assess']['saving']:.2f}" if row["assess"]["saving"] else "–"
        return f"{row['saving'][0]:.2f} / " + (f"**{foretold}**" if row["assess"]["verdict"] == "gain" else foretold)

    yield "source", *TRAFFIC
    for name, rows in (("wordnet", wordnet), ("`manuals`", manuals)):
        cells = {(_source_of(row), row["traffic"]): cell(row) for row in rows}
        for shards in dict.fromkeys(map(_source_of, rows)):
            yield f"{name}, {shards} shards", *(cells.get((shards, kind), "") for kind in TRAFFIC)


def vectors(*runs: Json) -> Rows:
    def cells(row: Json) -> tuple[str, str]:
        saving = f" (**{times(row['saving'][0])}**)" if row["saving"] else ""
        return f"{100 * row['recall']:.1f} / {row['shards']:.{int(not saving)}f}", f"{row['cpu_ms']:.0f}{saving}"

    yield "index", *(each for name in ("wordnet", "`manuals`") for each in (f"{name}: recall / shards", "CPU ms"))
    labels = ("ours, as the frameworks ask", "ordinary", "ordinary", "ours, `ef_search` 10", "ordinary", "ordinary")
    for label, *rows in zip(labels, *(run["searches"] for run in runs), strict=True):
        yield label, *(cell for row in rows for cell in cells(row))


def vector_copies(*runs: Json) -> Rows:
    lines = {
        "Shards for a text / in a copy without vectors": "{text_shards_with_vectors:.1f} / {text_shards_alone:.1f}",
        "The router's ms / MB": "{router_ms:.1f} / {router_mb:.0f}",
        "Served by the shards: LangChain / Haystack": "{langchain_by_shards:.0%} / {haystack_by_shards:.0%}",
    }
    yield "", "wordnet", "`manuals`"
    for label, form in lines.items():
        yield label, *(form.format(**run) for run in runs)


def writes(rows: list[Json]) -> Rows:
    yield "upsert of", "one document", "1,000"
    for kind in dict.fromkeys(row["write"] for row in rows):
        yield kind, *(f"{row['ms']:.0f} ms ({times(row['ratio'])})" for row in rows if row["write"] == kind)


def headline(manuals: Json, large: Json, through_proxy: list[Json]) -> Rows:
    ours, on_large = _searches(manuals), _searches(large)
    served = {row["traffic"]: row for row in through_proxy if _source_of(row) == _source_of(through_proxy[0])}
    yield "search", "proxy, 64 shards", "client, 64 shards", "client, 16 large shards"
    for kind in ("plain", "fuzzy", "boosted", "exact_total", "facet"):
        rows = served.get({"facet": "faceted"}.get(kind, kind)), ours.get(kind), on_large.get(kind)
        yield KINDS[kind], *(times(row["saving"][0]) if row else "" for row in rows)


# Each with the runs that it is made of.
TABLES: dict[str, tuple] = {
    "headline": (headline, "client-manuals", "client-large", "proxy-manuals"),
    "client": (client, "client-manuals"),
    "large-shards": (large_shards, "client-large", "client-synthetic"),
    "builds": (builds, "client-manuals", "client-large", "client-synthetic"),
    "proxy": (proxy, "proxy-wordnet", "proxy-manuals"),
    "traffic": (traffic, "proxy-wordnet", "proxy-manuals"),
    "vectors": (vectors, "vectors-wordnet", "vectors-manuals"),
    "vector-copies": (vector_copies, "vectors-wordnet", "vectors-manuals"),
    "writes": (writes, "writes-wordnet"),
}
