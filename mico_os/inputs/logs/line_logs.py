"""Logs without a header: queries one a line, and the topics and qrels of TREC."""

import html
import os
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.limits import MAX_RECORD_CHARACTERS, too_long
from mico_os.inputs.logs.query_log import LinkCounter, as_query

FORMS = ("queries", "cells", "qrels", "numbered", "tagged")  # "cells" are queries in the one column of a CSV file

_QREL = re.compile(r"\s*(\S+)\s+(\S+)\s+(\S+)\s+(-?\d{1,9}(?:\.\d+)?)\s*", re.ASCII)
# After the number, the Million Query track puts a priority between colons.
_NUMBERED = re.compile(r"\s*([^\s:,;|]+?)(?::[1-4]:|[\t:,;|]|[.)]? +)(.*)")
_NUMERAL = re.compile(r" ?-?\d+(\.\d+)?")
_TOPIC_START = re.compile(r"<top(?:ic)?[\s>]", re.IGNORECASE)
_NUMBER = re.compile(r"""<num>\s*(?:Number:)?\s*([^\s<]+)|<topic\s[^<>]*?number=["']([^"']+)""", re.IGNORECASE)
_TITLE = re.compile(r"<(?:\w\w-)?(?:title|query)>\s*(?:Topic:)?([^<]*)", re.IGNORECASE)


def looks_like_qrels(text: Text) -> bool:
    rows = [_QREL.fullmatch(line) for line in text.first_lines()]
    # The second column is 0 or Q0, or the round of judging.
    fitting = sum(1 for row in rows if row and re.fullmatch(r"Q?\d(\.\d)?", row[2]))
    return bool(rows) and rows[0] is not None and fitting > len(rows) / 2


def looks_like_tagged_topics(text: Text) -> bool:
    return text.head.lstrip().startswith("<") and _TOPIC_START.search(text.head) is not None


def looks_like_numbered_queries(text: Text) -> bool:
    """A tab may also part an id from a query, and a space or a colon may belong to the query, as in `1:18 car`."""
    lines = text.first_lines()
    if all(re.fullmatch(r"[A-Za-z_-]{0,8}\d+\t[^\t]+", line) for line in lines):
        return re.search("topic|queries", os.path.basename(text.name).lower()) is not None
    found = [re.fullmatch(r"[A-Za-z_-]{0,8}(\d{1,9})(:|[.)]? )(?=.*[^\W\d])[^\t]+", line) for line in lines]
    numbers = [int(each[1]) for each in found if each]
    steps = {later - number for number, later in pairwise(numbers)}
    if not all(found) or min(steps, default=0) < 1:
        return False
    return all(each and each[2] != " " for each in found) or (steps == {1} and len(numbers) > 2)


def looks_like_columns(text: Text) -> bool:
    """Whether most lines have a number at the same place among their cells, as queries hardly do."""
    lines = text.first_lines()
    # Queries do have numbers between spaces, so there it takes two.
    for delimiter, needed in (("\t", 1), (",", 1), (";", 1), ("|", 1), (None, 2)):
        rows = [cells for line in lines if len(cells := line.split(delimiter)) > 1]
        places = Counter(at for cells in rows for at, cell in enumerate(cells) if _NUMERAL.fullmatch(cell))
        if sum(count > max(len(lines) / 2, needed - 1) for count in places.values()) >= needed:
            return True
    # The output of `uniq -c`, LETOR files, aligned columns, and qrels with no iteration.
    return all(re.match(r" +\d+ |\d+ qid:|.*\S   +\S|\S*\d \S*\d \d$", line) for line in lines)


def may_be_a_short_table(text: Text) -> bool:
    """Two or three lines are too few to tell columns from queries that start with a number or hold a comma."""
    lines = text.first_lines()
    return 1 < len(lines) < 4 and any(all(re.search(mark, line) for line in lines) for mark in (r"^\d+ ", "[,;|]"))


def _add(form: str, line: str, counter: LinkCounter) -> None:
    if form == "qrels":
        if not (row := _QREL.fullmatch(line)):
            raise InputError("a line of qrels must hold a topic, an iteration, a document and a grade")
        counter.add_numbered_link(row[1], row[3], [("link", float(row[4]))], float(row[4]))
    elif form == "numbered":
        if not (row := _NUMBERED.fullmatch(line)):
            raise InputError("a line of topics must hold a number and a query")
        counter.add_topic(row[1], as_query(row[2]))
    elif form != "tagged":
        is_quoted = form == "cells" and len(line) > 1 and line[0] == line[-1] == '"'
        counter.add_query(as_query(line[1:-1].replace('""', '"') if is_quoted else line))
    elif (number := _NUMBER.search(line)) and (title := _TITLE.search(line)):
        counter.add_topic(number[1] or number[2], as_query(html.unescape(title[1])))
    elif _TOPIC_START.match(line):
        raise InputError("the topic needs a number, and a <title> or a <query>")


def _topics(name: str, lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The text from each topic's start to the next. TREC's topics are not XML: most tags are never closed."""
    parts: list[str] = []
    start, size = 1, 0
    for number, line in lines:
        for at, part in enumerate(re.split(f"(?={_TOPIC_START.pattern})", line + " ", flags=re.IGNORECASE)):
            if at:
                yield start, " ".join(parts)
                parts, start, size = [], number, 0
            parts.append(part)
            if (size := size + len(part)) > MAX_RECORD_CHARACTERS:
                raise too_long(name, start)
    yield start, " ".join(parts)


def read_lines(text: Text, form: str, counter: LinkCounter, bad: BadRows) -> None:
    comments = text.comment_lines()
    lines = (each for first, block in text.blocks() for each in enumerate(block, first) if each[0] > comments)
    for number, line in _topics(text.name, lines) if form == "tagged" else lines:
        try:
            if line.strip():
                _add(form, line, counter)
        except InputError as error:
            bad.add(Origin(text.name), number, str(error), line)
