"""The status as a page, with plots of the last hour. It needs no script, and loads nothing."""

import collections
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

from mico_os.evaluation.report.charts import Formatter, Point, Series, line_chart, percent, plain
from mico_os.evaluation.report.markup import escape
from mico_os.proxy.reporting.metrics import Totals
from mico_os.records import Json

_POINTS, _PLOTTED_REASONS, _HEIGHT = 30, 5, 130
REASONS = {
    "starting": "No proxy has looked at the index yet.",
    "no such index": "The cluster has no index or alias of this name.",
    "empty index": "There is nothing to build from yet.",
    "building": "The copy is being built: for the first time, or after a change of mapping or index.",
    "build fails": "The build fails, and is tried again. The log says why.",
    "disk space": "The copy would take a node past its high disk watermark. Free some space.",
    "catching up": "The copy is being compared with its source.",
    "following fails": "Changes cannot be copied. The log says why.",
    "cannot be copied": "The index has a join field or no whole _source. The log says which.",
    "name in use": "A build of this name holds documents of its own. The log says what to do.",
    "several indices": "The name stands for several indices, or for a data stream.",
    "filtered alias": "The alias has a filter or a search routing.",
    "search pipeline": "The index has a default search pipeline.",
    "read block": "The index is blocked for reading.",
    "lag": "The copy is further behind than --max-lag.",
    "recent write": "A write with refresh has not reached the copy yet.",
    "shadow": "With --shadow the source always answers.",
    "caller": "The caller may not read all of the source and of the copy.",
    "cost": "The search costs the engine less on the source.",
    "later page": "The source answers every page after the first, less the hits that the first one showed.",
    "field": "The body reads a field that is new, or that the source indexes otherwise than the copy.",
    "work": "Routing the body would hold up other callers.",
    "overlap": "For bodies of this shape, no number of shards has kept enough.",
    "clause": "The body has something that the copy would answer differently, or refuse.",
    "parameter": "The URL has a parameter that the copy cannot follow.",
    "scroll": "A scroll or a point in time.",
    "body": "The body is too large to be parsed here, or is not JSON.",
    "media type": "The request or the response is not JSON.",
    "switching": "A sync or a build has just replaced the copy's shards.",
    "shard failure": "A shard of the copy did not answer.",
    "backing off": "The shards have failed of late, so they are tried only now and then.",
    "busy": "The worker has as many searches of the shards in flight as it takes.",
    "error": "A fault in mico-os.",
}


class Snapshot(NamedTuple):
    time: float
    totals: Totals  # so far
    lag: float | None


def status_page(status: Json, history: Mapping[str, Sequence[Snapshot]]) -> str:
    style = resources.files("mico_os.evaluation.report").joinpath("page.css").read_text(encoding="utf-8")
    sections = (_section(name, own, status, list(history[name])) for name, own in status["indices"].items())
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta http-equiv="refresh" content="10">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">""",
            f'<title>mico-os serve</title><style>{style}</style></head><body><p class="brand">mico-os serve</p>',
            *sections,
            _not_served(status["not_served"]),
            "</body></html>\n",
        ]
    )


def _or_unknown(value: float | None, form: Formatter) -> str:
    return "not known yet" if value is None else form(value)


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Each row has a label, a figure and a remark."""
    kinds = ("words", "figure", "words quiet")
    lines = (
        "".join(f'<td class="{kind}">{escape(cell)}</td>' for kind, cell in zip(kinds, row, strict=True))
        for row in rows
    )
    return '<div class="scroll"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _section(name: str, own: Json, status: Json, snapshots: list[Snapshot]) -> str:
    counts, shadow = own["trials" if status["shadow"] else "searches"], status["shadow"]
    total, times = counts["shards"] + counts["source"], own["mean_ms"]
    headline = "The shards answer" if own["served"] == "shards" else f"The source answers: {own['reason']}"
    about = (
        f"{own['documents']:,} documents of {own['source_index']}, in {own['shards']} shards." if own["shards"] else ""
    )
    about += f" A {own['task']} is running." * bool(own["task"])
    about += " Another proxy follows." * (not own["follows"] and own["reason"] != "no such index")
    about += f" It has {', '.join(own['existing_indices'])}." * bool(own["existing_indices"])
    work = own["engine_ms"] or {}
    overhead = (work["samples"] + work["following"]) / work["without"] if work else None
    rows = [
        (
            "Saving in engine CPU",
            _or_unknown(own["saving"], lambda saving: f"{saving:.2f} x"),
            "estimated on this traffic; under 1 is a loss",
        ),
        (
            "Samples and following",
            _or_unknown(overhead, percent),
            "of the work without mico-os; the saving counts them",
        ),
        (
            "Would go to the shards" if shadow else "Answered by the shards",
            _or_unknown(counts["shards"] / total if total else None, percent),
            f"of {total:,} searches" + " that were tried" * shadow,
        ),
        (
            "True hits kept by the shards",
            _or_unknown(own["overlap"], percent),
            f"in {own['samples']:,} samples; the target is {percent(status['coverage'])}",
        ),
        (
            "True hits kept by the source",
            _or_unknown(own["source_overlap"], percent),
            "each of its shards scores by its own statistics",
        ),
        ("Shards searched", _or_unknown(own["mean_shards"], plain), "on average, where the shards answer"),
        ("Documents searched", _or_unknown(own["documents_share"], percent), "of all, in those shards"),
        ("Lag", _or_unknown(own["lag_seconds"], lambda lag: f"{lag:.1f} s"), "at the most"),
        *((f"Time from the {side}", f"{ms:.1f} ms", "on average") for side, ms in times.items() if ms is not None),
    ]
    parts = [
        f'<h1>{escape(name)}</h1><div class="advice"><p class="choice">{escape(own["verdict"]["headline"])}</p>',
        f"<p>{escape(own['verdict']['reason'])}</p></div>",
        f"<p><b>{escape(headline)}.</b> {escape(REASONS.get(own['reason'], ''))} {escape(about)}</p>",
        f"<h2>Since the start</h2>{_table(rows)}",
    ]
    if counts["reasons"]:
        reasons = [(key, f"{count:,}", REASONS.get(key, "")) for key, count in counts["reasons"].items()]
        parts.append(f"<h3>Why the source {'would answer' if shadow else 'answered'}</h3>{_table(reasons)}")
    return "".join([*parts, "<h2>The last hour</h2>", *_plots(snapshots, status["coverage"], shadow)])


def _not_served(searches: Json) -> str:
    rows = [(name, f"{count:,}", "") for name, count in searches["indices"].items()]
    if searches["others"]:
        rows.append(("Others", f"{searches['others']:,}", "that failed, or came when this list was full"))
    if not rows:
        return ""
    return (
        "<h1>Searches of indices that are not served</h1>"
        "<p>These passed through. To serve one, give its name to <code>mico-os serve</code>.</p>" + _table(rows)
    )


def _plots(snapshots: list[Snapshot], target: float, shadow: bool) -> list[str]:
    if len(snapshots) < 2:
        return ['<p class="quiet">The first points come within ten seconds.</p>']
    step = math.ceil((len(snapshots) - 1) / _POINTS)
    spans = [
        snapshots[start : end + 1]
        for start, end in itertools.pairwise([*range(0, len(snapshots) - 1, step), len(snapshots) - 1])
    ]

    def series(name: str, value: Callable[[list[Snapshot]], float | None]) -> Series:
        pairs = (((span[-1].time - snapshots[0].time) / 60, value(span)) for span in spans)
        return Series(name, [Point(x, y) for x, y in pairs if y is not None])

    def mean(summary: str) -> Callable[[list[Snapshot]], float | None]:
        return lambda span: span[-1].totals.mean(summary, span[0].totals)

    def answers(span: list[Snapshot]) -> collections.Counter[str]:
        first, last = (each.totals.trials if shadow else each.totals.answers for each in (span[0], span[-1]))
        return last - first

    def share(reason: str) -> Callable[[list[Snapshot]], float | None]:
        return lambda span: counts[reason] / counts.total() if (counts := answers(span)) else None

    def worst_lag(span: list[Snapshot]) -> float | None:
        return max((each.lag for each in span if each.lag is not None), default=None)

    minutes = (snapshots[-1].time - snapshots[0].time) / 60
    reasons = [key for key, _ in answers(snapshots).most_common() if key][:_PLOTTED_REASONS]
    plots = [
        (
            "True hits kept by the shards",
            "kept",
            percent,
            [series("sampled", mean("overlap")), series("target", lambda _: target)],
        ),
        ("Shards searched", "shards", plain, [series("mean", mean("shards_searched"))]),
        ("Lag", "seconds", plain, [series("highest", worst_lag)]),
        ("Why the source answered", "of searches", percent, [series(key, share(key)) for key in reasons]),
    ]
    return [
        f"<h3>{title}</h3>"
        + (
            line_chart(
                lines,
                title=title,
                x_label="minutes from the first point",
                y_label=unit,
                y_format=form,
                height=_HEIGHT,
                x_end=minutes,
            )
            if lines and lines[0].points
            else '<p class="quiet">Nothing to show.</p>'
        )
        for title, unit, form, lines in plots
    ]
