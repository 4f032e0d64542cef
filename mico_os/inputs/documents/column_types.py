"""Gives each column of a table one type, judged by all its cells."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

from mico_os.errors import InputError
from mico_os.inputs.batches import Records
from mico_os.inputs.cells import CURRENCY, kind_of, parse_date, parse_number, parse_number_list
from mico_os.inputs.formats import workbook
from mico_os.inputs.messages import plural, shown
from mico_os.inputs.options import DATE_ORDERS, DECIMAL_MARKS, ReadOptions

logger = logging.getLogger(__name__)

# The share of a field's values that must be of one kind for the field to take it.
TYPE_MAJORITY = 0.9

_DATE_NAME = re.compile(r"date|created|updated|modified|added|published|released|_at$", re.IGNORECASE)
_PRICE_NAME = re.compile(r"price|preis|prix|precio|prezzo|prijs", re.IGNORECASE)
# For each decimal mark and each order of a date, the kinds of cell (see `kind_of`) that can be read that way.
_NUMBERS = {".": ("integer", ".", ".?", ",?"), ",": ("integer", ",", ".?", ",?")}
_DATES = {"dmy": ("date", "dmy", "d/m?"), "mdy": ("date", "mdy", "d/m?")}
_LISTS = ("[integer]", "[.]")
_ANY_NUMBER, _ANY_DATE = (*_NUMBERS["."], ","), (*_DATES["dmy"], "mdy")


class ColumnType(NamedTuple):
    name: str
    parse: Callable[[str], Any] | None = None  # gives None for a cell that stays text
    lenient: bool = False  # some cells do not fit the type, so the engine must tolerate them


class _Column:
    def __init__(self) -> None:
        self.kinds: Counter[str] = Counter()
        self.examples: dict[str, tuple[str, str]] = {}  # for each kind, a place and a cell
        self.currencies: set[str] = set()
        self.fractions: set[str] = set()  # decimal marks seen in a fraction; 1,234,567 implies "." but is whole
        self.delimiters: set[str | None] = set()

    def add(self, table: Records, cells: Sequence[str]) -> None:
        for cell, count in Counter(filter(None, cells)).items():
            kind = kind_of(cell)
            if kind in _LISTS and parse_number_list(cell) is None:
                kind = "text"
            self.kinds[kind] += count
            if kind in _ANY_NUMBER and not (cell[0].isdigit() and cell[-1].isdigit()):
                self.currencies.update(CURRENCY.findall(cell))
            if kind in _NUMBERS and kind not in self.fractions and isinstance(parse_number(cell, kind), float):
                self.fractions.add(kind)
            if kind not in self.examples:
                self.examples[kind] = table.origin.at(table.numbers[cells.index(cell)]), cell
        self.delimiters.add(table.delimiter)

    def count(self, *kinds: str) -> int:
        return sum(self.kinds[kind] for kind in kinds)

    def example(self, *kinds: str) -> tuple[str, str]:
        return next(example for kind, example in self.examples.items() if kind in kinds)

    def mostly(self, *kinds: str, share: float = TYPE_MAJORITY) -> bool:
        return self.count(*kinds) >= max(share * (self.kinds.total() - self.kinds["missing"]), 1)

    def has_odd_cells(self, name: str, what: str, fitting: Sequence[str]) -> bool:
        """Whether some cells do not fit the column's type. It also warns of them."""
        if odd := [kind for kind in self.examples if kind not in fitting]:
            place, cell = self.example(*odd)
            others = f"column {shown(name)} has {plural(self.count(*odd), 'cell')} like it"
            logger.warning("%s: %s is not a %s; %s, which filters will not match", place, shown(cell), what, others)
        return bool(odd)

    def in_doubt(self, name: str, kinds: Sequence[str], doubt: str, flag: str, choices: Sequence[str]) -> InputError:
        place, cell = self.example(*kinds)
        advice = " or ".join(f"{flag} {choice}" for choice in choices)
        return InputError(f"{place}: {shown(cell)} in column {shown(name)} may {doubt}; say which with {advice}")


class Columns:
    def __init__(self, options: ReadOptions, known: Mapping[str, str]) -> None:
        self._options, self._known = options, known
        self.seen: defaultdict[str, _Column] = defaultdict(_Column)

    def types(self, skipped: set[str]) -> dict[str, ColumnType]:
        return {name: self._type(name, each) for name, each in self.seen.items() if each.kinds and name not in skipped}

    def _type(self, name: str, column: _Column) -> ColumnType:
        known = self._known.get(name)
        if known not in ("keyword", "text") and column.mostly(*_LISTS):
            lenient = column.has_odd_cells(name, "list of numbers", _LISTS)
            return ColumnType(known or ("double" if column.kinds["[.]"] else "long"), parse_number_list, lenient)
        is_number = column.mostly(*_ANY_NUMBER) and not column.kinds["code"] and len(column.currencies) < 2
        if known in ("long", "double") or (not known and is_number):
            mark = self._decimal_mark(name, column)
            whole = mark not in column.fractions and not column.kinds[mark + "?"]
            place, cell = column.examples.get("integer", ("", ""))
            if whole and not known and _DATE_NAME.search(name) and re.fullmatch(r"[2-5]\d{4}", cell):
                advice = "if it is a spreadsheet's date, save it as one"
                logger.warning("%s: %s in column %s is read as a number; %s", place, cell, shown(name), advice)
            lenient = column.has_odd_cells(name, "number", _NUMBERS[mark])
            return ColumnType(known or ("long" if whole else "double"), partial(parse_number, mark=mark), lenient)
        if known == "date" or (not known and column.mostly(*_ANY_DATE)):
            order = self._date_order(name, column)
            lenient = column.has_odd_cells(name, "date", _DATES[order])
            return ColumnType("date", partial(parse_date, order=order), lenient)
        if known == "boolean" or (not known and column.kinds["boolean"] == column.kinds.total()):
            return ColumnType("boolean", lambda cell: {"true": True, "false": False}.get(cell.lower()))
        if not known and not column.kinds["code"] and column.mostly(*_ANY_NUMBER, *_ANY_DATE, "unit", share=0.6):
            odd = [kind for kind in column.examples if kind not in (*_ANY_NUMBER, *_ANY_DATE, "missing")]
            place, cell = column.example(*(odd or column.examples))
            problem = f"column {shown(name)} is kept as text, so ranges on it will not compare values"
            logger.warning("%s: %s: it has cells such as %s", place, problem, shown(cell))
        return ColumnType(known or "keyword")

    @cached_property
    def _common_kinds(self) -> set[str]:
        """The kinds of cell that fill at least a fifth of some column."""
        return {kind for column in self.seen.values() for kind in column.examples if column.mostly(kind, share=0.2)}

    def _detect_convention(self, column: _Column, one: str, other: str) -> str | None:
        """Which of two conventions the column shows, or failing that all columns together."""
        if column.kinds[one] != column.kinds[other]:
            return one if column.kinds[one] > column.kinds[other] else other
        used = [kind for kind in (one, other) if kind in self._common_kinds]
        return used[0] if len(used) == 1 else None

    def _decimal_mark(self, name: str, column: _Column) -> str:
        if mark := self._options.decimal_mark or self._detect_convention(column, ".", ","):
            return mark
        # Prices seldom have three decimals. A workbook's numbers, though, are always written with a point.
        is_price = column.currencies or (_PRICE_NAME.search(name) and workbook.DELIMITER not in column.delimiters)
        if column.kinds[",?"] or (column.kinds[".?"] and (is_price or ";" in column.delimiters)):
            doubt = "have a decimal mark or a thousands separator"
            raise column.in_doubt(name, [",?", ".?"], doubt, "--decimal-mark", DECIMAL_MARKS)
        return "."

    def _date_order(self, name: str, column: _Column) -> str:
        if self._options.date_order:
            return self._options.date_order
        order = self._detect_convention(column, "dmy", "mdy")
        if column.kinds["d/m?"] and (order is None or (column.kinds["dmy"] and column.kinds["mdy"])):
            raise column.in_doubt(name, ["d/m?"], "start with the day or the month", "--date-order", DATE_ORDERS)
        return order or "dmy"
