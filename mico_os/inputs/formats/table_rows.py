"""The rows of a CSV or TSV file, without what spreadsheets add around them."""

import logging
import re
from collections.abc import Iterator

from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin, Records
from mico_os.inputs.field_names import QUERY, find, is_mico_header
from mico_os.inputs.formats import workbook
from mico_os.inputs.formats.cell_splitter import Lines, Splitter, tabs_are_quoted
from mico_os.inputs.formats.table_header import Header
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.limits import BATCH_CHARACTERS, MAX_RECORD_CHARACTERS, MAX_ROW_LINES
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

_LINES_AT_ONCE = 1000
_TOTAL = re.compile(r"(Totals?|TOTALS?|Grand [Tt]otal|GRAND TOTAL|Sum|SUM|Summe|Gesamt):?")
_AMOUNT = re.compile(r"[-+\d.,\s$€£%]*")
_NOT_CLOSED = (
    f"a quoted cell is not properly closed within the limit of {MAX_RECORD_CHARACTERS:,} characters "
    f"and {MAX_ROW_LINES:,} lines; if quotes are ordinary characters here, use --quoting none"
)


def _splitter(text: Text, header: Header, options: ReadOptions) -> Splitter:
    width = len(header.names)
    # In a single column nothing separates cells, so a comma is text.
    delimiter = header.delimiter if width > 1 else "\n"
    head = text.head_lines()
    quoted: bool | None = True
    if options.quoting:
        quoted = options.quoting == "double"
    elif delimiter == "\t" and '"' not in "".join(head[header.first_line : header.end_line]):
        quoted = tabs_are_quoted(head[header.end_line :], width)
    # The MICO authors' files escape quotes and commas with a backslash.
    return Splitter(delimiter, width, quoted, bool(options.quoting), is_mico_header(header.names))


def _is_total(cells: list[str], names: list[str]) -> bool:
    """A product may be called Total, so its row must have an empty cell too. Among queries the word is enough."""
    label, *others = [cell for cell in cells if cell]
    is_plain = "" in cells or (others and find(QUERY, names[:1]))
    return bool(_TOTAL.fullmatch(label) and is_plain) and all(map(_AMOUNT.fullmatch, others))


def _one_by_one(
    lines: Lines, count: int, splitter: Splitter, header: Header, origin: Origin, bad: BadRows
) -> Iterator[tuple[int, list[str]]]:
    """The slow path: the rows that start in the next `count` lines, with their numbers."""
    end, width, size = lines.number + count, splitter.width, 0
    named = max((at for at, name in enumerate(header.names, 1) if name), default=0)
    while (number := lines.number) < end and size < BATCH_CHARACTERS:
        cells, used = splitter.split(lines)
        raw = "\n".join(lines.in_view(used))
        lines.skip(used)
        size += len(raw)
        if cells is None:
            bad.add(origin, number, _NOT_CLOSED, raw)
        elif len(cells) >= named and not "".join(cells[width:]).strip():
            yield number, cells[:width] + [""] * (width - len(cells))
        elif raw.startswith("# ") or raw == "#":
            if any(line.strip() and not line.startswith("#") for line in lines.in_view(_LINES_AT_ONCE)):
                bad.add(origin, number, "a comment parts the rows; if another table follows, save each alone", raw)
        elif "".join(cells).strip() not in ("", "```") and cells[width:] != ["Grand total"]:  # as GA4 marks it
            reason = f"the row has {plural(len(cells), 'cell')}, but the header has {width}"
            advice = f"; a cell that holds {splitter.delimiter!r} must be in quotes" if len(cells) > width else ""
            bad.add(origin, number, reason + advice, raw)


def read_table(text: Text, header: Header, names: list[str], options: ReadOptions, bad: BadRows) -> Iterator[Records]:
    if any(line.strip() and "sep=" not in line.lower() for line in text.head_lines()[: header.first_line]):
        logger.info("%s: the header is on line %d, and what is above it was left out", text.name, header.first_line + 1)
    origin, splitter, lines = Origin(text.name), _splitter(text, header, options), Lines(text.blocks())
    lines.skip(header.end_line)
    while block := lines.in_view(_LINES_AT_ONCE):
        if regular := splitter.split_block(block):
            numbered = list(enumerate(regular, lines.number))
            lines.skip(len(block))
        else:
            numbered = list(_one_by_one(lines, len(block), splitter, header, origin, bad))
        if header.delimiter == workbook.DELIMITER:
            numbered = [(at, [cell.replace(workbook.LINE_BREAK, "\n") for cell in cells]) for at, cells in numbered]
        trimmed = ((number, list(map(str.strip, cells))) for number, cells in numbered)
        # Files joined with `cat` repeat the header.
        rows = {number: cells for number, cells in trimmed if any(cells) and cells != header.names}
        at_end = not any(line.strip(" `" + header.delimiter) for line in lines.in_view(_LINES_AT_ONCE))
        if rows and at_end and _is_total(rows[max(rows)], names):
            logger.warning("%s: left out a row of totals", origin.at(rows.popitem()[0]))
        records = [dict(zip(names, cells, strict=True)) for cells in rows.values()]
        yield Records(origin, list(rows), records, delimiter=header.delimiter)
