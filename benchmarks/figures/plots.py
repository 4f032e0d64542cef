"""The manual's pictures, from the files that the benchmarks write."""

import contextlib
import io

from benchmarks.figures.tables import TRAFFIC, times
from mico_os.evaluation.report.charts import Point, Series, line_chart
from mico_os.evaluation.report.markup import escape
from mico_os.records import Json
from mico_os_cli.commands.assess import print_verdict

_MARGIN, _CHARACTER_WIDTH, _LINE_HEIGHT = 16, 7.9, 18


def saving_by_shards(rows: list[Json]) -> str:
    def points(traffic: str) -> list[Point]:
        own = (row for row in rows if row["traffic"] == traffic)
        return sorted(Point(row["assess"]["source"]["shards"], row["saving"][0]) for row in own)

    return line_chart(
        [Series(each, points(each)) for each in TRAFFIC],
        title="The proxy's saving by the source's shards",
        x_label="shards of the source",
        y_label="saving in engine CPU",
        y_format=times,
        height=220,
    )


def verdict(rows: list[Json]) -> str:
    """What `assess` printed for mixed traffic, as on a terminal."""
    result = next(row["assess"] for row in rows if row["traffic"] == "mixed")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        print_verdict(result | {"copy": result["copy"] and result["copy"] | {"name": None}})
    lines = [f"$ mico-os assess {result['index']} --bodies bodies.jsonl", *printed.getvalue().splitlines()]
    width, height = (
        2 * _MARGIN + round(_CHARACTER_WIDTH * max(map(len, lines))),
        2 * _MARGIN + _LINE_HEIGHT * len(lines),
    )
    texts = "".join(
        f'<text x="{_MARGIN}" y="{_MARGIN + _LINE_HEIGHT * number - 4}" xml:space="preserve">{escape(line)}</text>\n'
        for number, line in enumerate(lines, 1)
    )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        'font-family="ui-monospace, Menlo, Consolas, monospace" font-size="13" fill="#e6edf3">\n'
        f'<rect width="100%" height="100%" rx="6" fill="#161b22"/>\n{texts}</svg>\n'
    )


# Each with the runs that it is made of.
PLOTS: dict[str, tuple] = {"saving": (saving_by_shards, "proxy-manuals"), "verdict": (verdict, "proxy-manuals")}
