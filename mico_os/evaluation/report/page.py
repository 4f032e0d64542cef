"""The results of `evaluate` and `compare` as one HTML page that loads nothing else."""

import os
from collections.abc import Sequence

from mico_os.evaluation.advice import MEASURES
from mico_os.evaluation.report import tables
from mico_os.evaluation.report.charts import Point, Series, bar_chart, line_chart, percent, plain
from mico_os.evaluation.report.document import html_page, html_table, save_page
from mico_os.evaluation.report.markup import escape
from mico_os.evaluation.report.tables import Table, points, setting_text
from mico_os.records import Json

_TERMS = {
    "Exhaustive coverage": "The share of a query's top 10 over all documents that the searched shards hold, mean over "
    "queries. A document that ties with the tenth counts as well as the tenth.",
    "Link coverage": "The share of the documents that the log links to a query that the searched shards hold, mean "
    "over queries.",
    "Documents (resource cost)": "The share of all documents that a query searches.",
    "Postings": "The share of the entries in a query's word lists that the searched shards hold, mean over queries. "
    "Work on matches falls only by this much.",
    "Engine CPU": "The CPU of your requests, or of a plain query, as a share of that in an ordinary index, predicted "
    "from the shards and postings searched. Measure it with mico-os bench.",
    "nDCG, MRR and recall": "Of the first 10 hits against the log's grades or clicks, as trec_eval has them. Where the "
    "interval of a difference holds 0, these queries cannot tell the two searches apart.",
    "Largest shard (latency cost)": "The largest shard that a query searches, as a share of all documents.",
    "Busiest shard": "The share of distinct queries that search the most searched shard.",
    "Equal cost": "Coverage when every method searches the same share of the documents on average, read off the line "
    "between its two nearest N. One huge shard wins at equal N and saves nothing.",
}


def write_report(result: Json, path: str | os.PathLike[str]) -> None:
    save_page(_comparison_page(result) if "candidates" in result else _evaluation_page(result), path)


def comparison_chart(result: Json, measure: str) -> str:
    series = [
        Series(
            candidate["name"],
            [Point(row["resource_cost"]["mean"], row[measure]["mean"]) for row in _thinned(candidate["by_top"])],
        )
        for candidate in result["candidates"]
    ]
    return _coverage_chart(series, f"share kept of {MEASURES[measure]}")


def _evaluation_page(result: Json) -> str:
    title = f"{result['documents']:,} documents in {result['shards']} shards"
    vectors = ["<h2>Vectors</h2>", html_table(tables.vectors_table(result["vectors"]))] if "vectors" in result else []
    if "queries" not in result:
        return html_page(title, f"Trained with {result['method']}.", vectors, _TERMS)
    advice = result["recommendation"]
    series = [
        Series(f"{name}, top=N", [Point(row["resource_cost"], row[measure]) for row in _thinned(result["by_top"])])
        for measure, name in (("exhaustive_coverage", "exhaustive top 10"), ("link_coverage", "logged documents"))
        if result["by_top"][0][measure] is not None
    ]
    dialled = [
        Point(row["resource_cost"], row[advice["measure"]], f"{row['coverage']:g}") for row in result["by_coverage"]
    ]
    series.insert(0, Series(f"{MEASURES[advice['measure']].removeprefix('the ')}, coverage=P", dialled))
    series.append(Series("by chance", [Point(*[row["resource_cost"]] * 2) for row in _thinned(result["by_top"])]))
    worst = tables.worst_queries_table(result)
    return _page(
        title,
        f"Trained with {result['method']}. {tables.describe_queries(result['queries'])}",
        result,
        [
            _advice(result),
            "<h2>Coverage against cost</h2>",
            _coverage_chart(series, "share kept"),
            *map(html_table, tables.evaluation_tables(result)),
            *(["<h2>Where it misses</h2>", html_table(worst)] if worst.rows else []),
            *vectors,
            "<h2>Shards</h2>",
            *_shards(result),
        ],
    )


def _comparison_page(result: Json) -> str:
    advice, candidates = result["recommendation"], result["candidates"]
    winner = next(candidate for candidate in candidates if candidate["name"] == advice["name"])
    *contests, costs = tables.comparison_tables(result)
    measures = [measure for measure in MEASURES if winner["by_top"][0][measure] is not None]
    body = [_advice(result)]
    for measure, contest in zip(measures, contests, strict=True):
        body += [f"<h2>Coverage of {MEASURES[measure]}</h2>", comparison_chart(result, measure), html_table(contest)]
    body += map(html_table, tables.compared_relevance_tables(result))
    body += ["<h2>Costs</h2>", html_table(costs), "<h2>Shards of the first seed</h2>"]
    for candidate in candidates:
        body.append(f"<details{' open' * (candidate is winner)}><summary>{escape(candidate['name'])}</summary>")
        body += [*_shards(candidate["first_seed"]), "</details>"]
    return _page("Ways to shard, compared", tables.describe_comparison(result), result, body)


def _page(title: str, subtitle: str, result: Json, body: Sequence[str]) -> str:
    trained_on = result["queries"]["trained_on"]
    warning = f'<p class="warning">{trained_on:,} of the test queries were trained on. New queries may fare worse.</p>'
    return html_page(title, subtitle, [warning if trained_on else "", *body], _TERMS)


def _advice(result: Json) -> str:
    heading, choice = tables.advice_heading(result), tables.choice_text(result)
    return (
        f'<section class="advice"><p class="quiet">{heading}</p><p class="choice">{escape(choice)}</p>'
        f"<p>{escape(tables.describe_advice(result))}</p></section>"
    )


def _coverage_chart(series: Sequence[Series], y_label: str) -> str:
    x_label = "share of the documents searched (log scale)"
    return line_chart(
        series, title="Coverage against cost", x_label=x_label, y_label=y_label, x_format=percent, log_x=True
    )


def _thinned(rows: Sequence[Json]) -> list[Json]:
    """Few enough settings that their marks stay apart on a log scale."""
    counts = {round(2 ** (half / 2)) for half in range(2 * len(rows).bit_length())} | {len(rows)}
    return [row for row in rows if row["top"] in counts]


def _shards(result: Json) -> list[str]:
    topics = [", ".join(words) for words in result["topics"]]
    names = [f"shard {shard} ({', '.join(words[:4])})" for shard, words in enumerate(result["topics"])]
    setting = setting_text(result["recommendation"]["setting"])
    columns = zip(result["sizes"], result["first_choice_load"], result["load"], topics, strict=True)
    rows = [
        [str(shard), f"{size:,}", points(first), points(load), words]
        for shard, (size, first, load, words) in enumerate(columns)
    ]
    header = ["shard", "documents", "first choice", "searched", "top words"]
    return [
        f"<p>{escape(tables.describe_shards(result))}</p><h3>Sizes</h3>",
        bar_chart(result["sizes"], names, title="Shard sizes", y_label="documents", y_format=plain),
        f"<h3>Load at {escape(setting)}</h3>",
        bar_chart(result["load"], names, title="Shard load", y_label="share of queries", y_format=percent, colour=1),
        html_table(Table("Topics, with the per cent of queries that each shard receives", header, rows, left=(0, 4))),
    ]
