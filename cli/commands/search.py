"""`mico-os search`."""

import dataclasses
import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

import mico_os

from ..options.engine import engine_options, json_option, selection_options
from ..options.grouped_help import GroupedHelpCommand
from ..printing.terminal import print_json, print_line, print_note, print_table

if TYPE_CHECKING:
    from mico_os import Hit, Result

_SUMMARY_WIDTH = 80
_SHARDS_LISTED = 12


def json_value(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise mico_os.UsageError(f"{parameter.opts[0]} is not JSON: {error}") from None


def _body(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None or text.lstrip()[:1] in ("{", "[", ""):
        return json_value(context, parameter, text)
    from mico_os.inputs.logs.bodies import read_body

    return read_body(text)


def _sort_key(spec: str) -> Any:
    field, _, order = spec.rpartition(":")
    return {field: order} if order.lower() in ("asc", "desc") and field else spec


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.argument("text", required=False)
@click.option("--vector", callback=json_value, metavar="JSON", help="Find its neighbours. With TEXT, fuse both.")
@selection_options
@click.option("--all", "exhaustive", is_flag=True, help="Search all shards.")
@click.option("--exact", is_flag=True, help="Search every shard that can match: hits, totals and facets are whole.")
@click.option(
    "--exact-totals", is_flag=True, help="Take the hits from a few shards, but the total and facets from all."
)
@click.option("--size", type=click.IntRange(0), metavar="N", help="Hits to show. Default: 10.")
@click.option("--from", "from_", type=click.IntRange(0), metavar="N", help="Hits to skip.")
@click.option("--filter", callback=json_value, metavar="JSON", help='A clause such as {"term": {"brand": "acme"}}.')
@click.option("--sort", multiple=True, metavar="FIELD[:desc]", help="Sort all matches by a field. Repeatable.")
@click.option(
    "--body",
    callback=_body,
    metavar="FILE|JSON",
    help="A search body, or - for standard input. If it has a query, TEXT only routes.",
)
@click.option("--allow-partial", is_flag=True, help="Answer without shards that fail, and name them.")
@click.option("--compare", is_flag=True, help="Also search all shards, and show the overlap and both times.")
@json_option
@engine_options
def search(
    name: str, text: str | None, sort: tuple[str, ...], as_json: bool, where: dict[str, Any], **options: Any
) -> None:
    """Search the shards of NAME that matter for TEXT, and report the cost."""
    with mico_os.Client(name, **where) as client:
        # A first run opens connections and warms caches, which would count against whichever search came first.
        for _ in range(2 if options["compare"] else 1):
            result = client.search(text, sort=list(map(_sort_key, sort)) or None, **options)
    if as_json:
        print_json({key: value for key, value in dataclasses.asdict(result).items() if key != "raw"})
    else:
        keys = map(_sort_key, sort)
        fields = [key if isinstance(key, str) else next(iter(key)) for key in keys]
        print_result(result, options["from_"] or 0, fields, 2 if options["vector"] is None else 4)


def _summary(hit: "Hit") -> str:
    texts = [value for value in hit.source.values() if isinstance(value, str) and value != hit.id]
    text = " ".join(" | ".join(text[: 2 * _SUMMARY_WIDTH] for text in texts).split())
    return text if len(text) <= _SUMMARY_WIDTH else text[: _SUMMARY_WIDTH - 3] + "..."


def print_result(result: "Result", offset: int = 0, sorted_by: Sequence[str] = (), decimals: int = 2) -> None:
    fields = [field for field in sorted_by if any(field in hit.source for hit in result.hits)]
    rows = [
        (
            rank,
            "" if hit.score is None else f"{hit.score:.{decimals}f}",
            *(str(hit.source.get(field, ""))[:_SUMMARY_WIDTH] for field in fields),
            hit.shard,
            hit.id,
            _summary(hit),
        )
        for rank, hit in enumerate(result.hits, offset + 1)
    ]
    if rows:
        print_table(("#", "score", *fields, "shard", "id", "document"), rows, left=(3 + len(fields), 4 + len(fields)))
    else:
        print_line("No hits.")
    if result.aggregations:
        print_line("Aggregations, which may be partial:" if result.aggregations_are_partial else "Aggregations:")
        print_json(result.aggregations)
    cost = result.cost
    listed = ", ".join(map(str, result.shards[:_SHARDS_LISTED])) + ", ..." * (cost.shards > _SHARDS_LISTED)
    widened = ", widened after a short page" * result.widened
    print_line(f"Matches: {'' if result.total_is_exact else 'at least '}{result.total:,}")
    counting = f"; {cost.counting_shards} asked for counts" * bool(cost.counting_shards)
    print_line(f"Shards:  {cost.shards} searched ({listed}){widened}{counting}")
    print_line(
        f"Cost:    {cost.documents:,} documents, {cost.documents_share:.1%} of exhaustive search; "
        f"{cost.postings_share:.0%} of the postings; "
        f"largest shard {cost.largest_shard:,}, {cost.largest_shard_share:.0%} of the largest; {cost.total_ms:.1f} ms"
    )
    if compared := result.comparison:
        print_line(
            f"Overlap: {compared.overlap:.0%} of the exhaustive hits, "
            f"in {compared.selective_ms:.1f} ms against {compared.exhaustive_ms:.1f} ms"
        )
    for shard, reason in result.failed_shards.items():
        print_note(f"warning: shard {shard} is missing from this result: {reason}")
    if result.approximate_scores:
        print_note("note: these hits or their scores may differ from those of a single index")
