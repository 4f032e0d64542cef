"""The result of `assess` as sentences and a table, for the terminal and the report alike."""

from mico_os.evaluation.ranking_quality import QUALITY_NAMES
from mico_os.evaluation.report.tables import Table
from mico_os.inputs.messages import plural
from mico_os.records import Json


def headline(result: Json) -> str:
    return f"{result['verdict'].capitalize()}."


def describe_source(result: Json) -> str:
    source = result["source"]
    held = f"{plural(source['documents'], 'document')} in {plural(source['shards'], 'shard')}"
    tried = f"{result['held_out']:,} held out and replayed" if result["copy"] else "nothing was built"
    return f"{result['index']}: {held}. Searches read: {result['requests']:,}; {tried}."


def _size(size: int) -> str:
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.{int(size < 10 << 20)}f} MB"


def figures(result: Json) -> list[tuple[str, str]]:
    """Each with its label."""
    if not (copy := result["copy"]):
        return []
    low, high = result["saving_range"]
    lines = [("Saving", f"{result['saving']:.2f} x in engine CPU ({low:.2f} to {high:.2f}). Under 1 is a loss.")]
    if result["overlap"] is not None:
        kept = f"{result['overlap']:.1%} of the true top 10. The index itself keeps {result['source_overlap']:.1%}."
        lines.append(("Overlap", kept))
    for key, name in QUALITY_NAMES.items() if result["judged"] else ():
        against = result["against_exhaustive"][key]
        interval = "{:+.3f} to {:+.3f}".format(*against["interval"])
        lines.append((name, f"{result[key]:.3f}; exhaustive {against['exhaustive']:.3f}. Difference: {interval}."))
    disk = f"{_size(copy['bytes'])} in " if copy["bytes"] else ""
    lines.append(("The copy", f"{disk}{plural(copy['shards'], 'shard')}, and as much again for each replica."))
    if result["verdict"] == "gain" and (rate := result["break_even_searches_per_second"]):
        lines.append(
            ("Break-even", f"About {max(rate, 1):.0f} searches a second pay for following. Writes are made twice.")
        )
    return lines


def kinds_table(result: Json) -> Table:
    def cell(value: float | None, form: str) -> str:
        return "" if value is None else form.format(value)

    columns = {"share": "{:.0%}", "by_shards": "{:.0%}", "saving": "{:.1f} x", "overlap": "{:.0%}"}
    header = ["searches", "by the shards", "saving", "overlap"]
    if not result["copy"]:
        columns, header = {key: columns[key] for key in ("share", "saving")}, ["searches", "at best"]
    rows = [
        [row["kind"], *(cell(row[key], form) for key, form in columns.items()), row["why"] or ""]
        for row in result["kinds"]
    ]
    why = "why no gain" if any(row["why"] for row in result["kinds"]) else ""
    return Table("By kind of search", ["kind", *header, why], rows, left=(0, len(header) + 1))
