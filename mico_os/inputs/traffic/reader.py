"""Gathers the searches of several files, and says what it left out."""

import contextlib
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import orjson

from mico_os.dsl.texts import has_null_text
from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Origin, Records
from mico_os.inputs.formats.json_rows import looks_like_json
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.messages import plural
from mico_os.inputs.traffic import request_files
from mico_os.inputs.traffic.log_records import REWRITTEN, Entry, entries_in, looks_like_log_line, looks_like_log_record
from mico_os.inputs.traffic.searches import BODIES, MULTI_SEARCH, Search, Traffic
from mico_os.inputs.traffic.slow_log_lines import Sighting, distinct_searches
from mico_os.inputs.values import is_too_deep
from mico_os.records import Json

logger = logging.getLogger(__name__)

_NO_SEARCH, _NULL_TEXT = "without a search", "whose text is null, which an engine refuses"
_OPENS_A_DOCUMENT = re.compile(r"^\s*\[|[{\[]\s*$")
_EXPECTED = (_NO_SEARCH, REWRITTEN)  # in any log, so they are worth no warning
_FEW_LINES = 0.1  # an application may follow each request with several lines that look like no log


def json_objects(lines: Iterable[str]) -> Iterator[Json]:
    for line in lines:
        with contextlib.suppress(orjson.JSONDecodeError):
            if isinstance(value := orjson.loads(line), dict) and not is_too_deep(value):
                yield value


def is_program_log(text: Text, parameter: str | None) -> bool:
    """Whether the text is best read a line at a time, passing over what holds no search. Its lines may be JSON."""
    lines = text.first_lines()
    if looks_like_json(text.head):
        # A container's output mixes JSON with text. An array, or an object over several lines, is read as a whole.
        records = [] if lines and _OPENS_A_DOCUMENT.search(lines[0]) else list(json_objects(lines))
        return sum(is_log_record(record, parameter) for record in records) > len(records) / 2
    logged_lines = list(filter(looks_like_log_line, lines))
    if len(logged_lines) > len(lines) / 2:
        return True
    return len(logged_lines) > _FEW_LINES * len(lines) and any(entries_in(line, parameter) for line in logged_lines)


def is_log_record(row: Any, parameter: str | None) -> bool:
    if request_files.is_surely_a_body(row) or request_files.is_rank_eval(row):
        return False
    return bool(entries_in(row, parameter)) or looks_like_log_record(row)


def is_request(row: Any) -> bool:
    has_query = isinstance(row, dict) and isinstance(row.get("query"), dict)
    return has_query or request_files.is_rank_eval(row)


class TrafficReader:
    def __init__(self, parameter: str | None, bad: BadRows, max_bodies: int | None = None) -> None:
        """It stops reading at `max_bodies` distinct bodies."""
        self._parameter, self._bad, self._max_bodies = parameter, bad, max_bodies
        self._searches: list[tuple[int, Search]] = []
        self._slow_log_lines: list[tuple[int, Search, Sighting]] = []
        self._shared: dict[Search, Search] = {}  # a repeat takes no memory of its own
        self._bodies: set[bytes | None] = set()
        self._left_out: Counter[str] = Counter()
        self._first_places: dict[str, str] = {}
        self._is_full = False

    def read_lines(self, text: Text) -> None:
        """No line is ever quoted, or set aside as a bad row: a log's URLs may hold credentials."""
        origin = Origin(text.name)
        for first, lines in text.blocks():
            for number, line in enumerate(lines, first):
                if self._is_full:
                    return
                if line.strip():
                    self._add(entries_in(line, self._parameter), origin, number)

    def read_rows(self, batches: Iterable[Records]) -> None:
        """Those of one file."""
        has_headers, header = None, None
        for batch in batches:
            if has_headers is None and batch.rows:
                has_headers = request_files.is_multi_search(batch.numbers, batch.rows)
            for number, _, row in batch:
                if self._is_full:
                    return
                if has_headers and request_files.is_header(row) and (row or header is None):
                    self._lacks_body(header, batch.origin)
                    header = number, row
                    continue
                try:
                    for entries in self._entries(row, header[1] if header else {} if has_headers else None):
                        self._add(entries, batch.origin, number)
                except InputError as error:
                    self._bad.add(batch.origin, number, str(error), row)
                header = None
        if header:
            self._lacks_body(header, batch.origin)

    def _lacks_body(self, header: tuple[int, Any] | None, origin: Origin) -> None:
        if header:
            self._bad.add(origin, header[0], "no body follows this header of an _msearch", header[1])

    def _entries(self, row: Any, header: Any) -> Iterator[Sequence[Entry]]:
        if row is UNREADABLE:
            return
        if request_files.is_rank_eval(row):
            yield from ([Entry(search)] for search in list(request_files.rated_searches(row)))
        elif is_log_record(row, self._parameter):
            yield entries_in(row, self._parameter)
        else:
            request_files.check_body(row)
            search = request_files.search_of(BODIES if header is None else MULTI_SEARCH, row)
            yield [Entry(request_files.with_header(search, header) if header else search)]

    def _add(self, entries: Sequence[Entry], origin: Origin, number: int) -> None:
        for search, sighting, lost in entries or [Entry(None)]:
            if search and search.json and b"null" in search.json and has_null_text(search.body):
                search, lost = None, _NULL_TEXT
            if search is None:
                self._left_out[cause := lost or _NO_SEARCH] += 1
                self._first_places.setdefault(cause, origin.at(number))
                continue
            if len(self._bodies) == self._max_bodies and search.json not in self._bodies:
                self._is_full = True
                return
            search = self._shared.setdefault(search, search)
            self._bodies.add(search.json)
            place = len(self._searches) + len(self._slow_log_lines)
            if sighting:
                self._slow_log_lines.append((place, search, sighting._replace(file=origin.name)))
            else:
                self._searches.append((place, search))

    def finish(self, where: str, *, is_only_evidence: bool = True) -> Traffic:
        placed = sorted([*self._searches, *distinct_searches(self._slow_log_lines)], key=lambda each: each[0])
        traffic = Traffic([search for _, search in placed], dict(self._left_out))
        for cause, count in self._left_out.items():
            level = logging.INFO if cause in _EXPECTED else logging.WARNING
            logger.log(
                level, "left out %s %s; the first: %s", plural(count, "record"), cause, self._first_places[cause]
            )
        if self._is_full:
            logger.warning("only the first %s distinct bodies are read", f"{self._max_bodies:,}")
        if is_only_evidence and not traffic.is_fair_sample:
            kinds = " and ".join(traffic.kinds)
            logger.warning("%s (%s) may hold only the dearest searches, which are no fair sample", where, kinds)
        return traffic
