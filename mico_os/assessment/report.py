"""The result of `assess` as a page with plots."""

import os

from mico_os.assessment import wording
from mico_os.evaluation.report.charts import Point, Series, line_chart, percent, plain, row_chart
from mico_os.evaluation.report.document import html_page, html_table, save_page
from mico_os.evaluation.report.markup import escape
from mico_os.records import Json

_TERMS = {
    "Saving": "The engine's CPU without mico-os over its CPU with it. It joins a replay, measured by the nodes' own "
    "statistics, with the cost model's estimate. It leaves out builds, following, and the proxy's own CPU.",
    "Overlap": "The share of the top 10 of a one-shard index that a first page keeps. An index of many shards misses "
    "some too, since each shard scores by its own statistics.",
    "By the shards": "The searches that the copy would answer. The index answers the rest, as it does now.",
}


def write_report(result: Json, path: str | os.PathLike[str]) -> None:
    figures = "".join(f"<dt>{label}</dt><dd>{escape(text)}</dd>" for label, text in wording.figures(result))
    body = [
        f'<section class="advice"><p class="choice">{wording.headline(result)}</p><p>{escape(result["reason"])}</p>',
        f"<dl>{figures}</dl></section>",
        *(f'<p class="warning">{escape(note)}</p>' for note in result["notes"]),
        "<h2>Saving</h2>" if result["copy"] else "<h2>Saving at best</h2>",
        _savings(result),
        html_table(wording.kinds_table(result)),
    ]
    if result["overlap"] is not None:
        kept = {"with mico-os": result["overlap"], "the index itself": result["source_overlap"]}
        body += ["<h2>Overlap</h2>", row_chart(kept, title="Share of the true top 10", x_format=percent)]
    if result["rounds"]:
        body += ["<h2>The replay</h2>", _rounds(result)]
    save_page(html_page("Will it pay?", wording.describe_source(result), body, _TERMS), path)


def _savings(result: Json) -> str:
    by_kind = {f"{row['kind']} ({row['share']:.0%})": row["saving"] for row in result["kinds"] if row["saving"]}
    savings = {"all searches": result["saving"] or result["best_saving"]} | by_kind
    return row_chart(savings, title="Saving in engine CPU", x_format=lambda value: f"{value:.3g} x", mark=1)


def _rounds(result: Json) -> str:
    series = [
        Series(name, [Point(number, max(each[key], 0)) for number, each in enumerate(result["rounds"], 1)])
        for name, key in (("with mico-os", "with_ms"), ("the index alone", "without_ms"))
    ]
    y_label = "engine CPU for a search, ms"
    return line_chart(series, title="Engine CPU by round", x_label="round", y_label=y_label, y_format=plain, height=200)
