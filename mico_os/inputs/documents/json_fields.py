"""Which fields JSON documents have, and of what kinds."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import Any

from mico_os.inputs.cells import ISO_DATE, kind_of
from mico_os.inputs.documents.column_types import TYPE_MAJORITY
from mico_os.inputs.field_names import parents
from mico_os.inputs.limits import MAX_FIELDS, MAX_PATH_STEPS
from mico_os.inputs.messages import shown
from mico_os.records import Json

logger = logging.getLogger(__name__)

_SAMPLES = 200  # strings kept of each field, to judge what it holds
_NUMERAL = re.compile(r"-?(?:0|[1-9]\d{0,17})(\.\d+)?", re.ASCII)
_KINDS = {int: "long", float: "double", bool: "boolean", dict: "object"}


class Field:
    def __init__(self) -> None:
        self.kinds: Counter[str] = Counter()
        self.samples: list[str] = []

    def sample(self, strings: Iterable[str]) -> None:
        if len(self.samples) < _SAMPLES:
            self.samples += [string[:200] for string in strings if string][: _SAMPLES - len(self.samples)]

    @property
    def scalars(self) -> int:
        return self.kinds.total() - self.kinds["object"] - self.kinds["blank"]

    def type(self) -> str:
        kinds, enough = self.kinds, max(TYPE_MAJORITY * self.scalars, 1)
        if kinds["long"] + kinds["double"] >= enough and not kinds["huge"]:
            fractions = any((found := _NUMERAL.fullmatch(sample)) and found[1] for sample in self.samples)
            return "double" if kinds["double"] or fractions else "long"
        return next((kind for kind in ("date", "boolean") if kinds[kind] >= enough), "keyword")


class FieldSurvey:
    """`fields` maps each dotted path to what it held, in the order of first sight."""

    def __init__(self) -> None:
        self.fields: dict[str, Field] = {}
        self._overflowed = False

    def field(self, path: str) -> Field | None:
        if path not in self.fields and len(self.fields) < MAX_FIELDS:
            self.fields[path] = Field()
        elif path not in self.fields and not self._overflowed:
            self._overflowed = True
            logger.warning(f"the documents have over {MAX_FIELDS:,} fields; {shown(path)} and later ones get no type")
        return self.fields.get(path)

    def add(self, records: list[Json], prefix: str = "") -> None:
        # A field at a time, so that the work on each value happens inside built-in functions.
        columns: defaultdict[str, list[Any]] = defaultdict(list)
        for record in records:
            for key, value in record.items():
                columns[key].append(value)
        for key, values in columns.items():
            if field := self.field(prefix + key):
                self._add_values(prefix + key, field, values)

    def _add_values(self, path: str, field: Field, values: list[Any]) -> None:
        types = dict.fromkeys(map(type, values))
        for kind in types:
            some: list[Any] = values if len(types) == 1 else [value for value in values if type(value) is kind]
            if kind is str:
                blank, dates = some.count(""), sum(map(bool, map(ISO_DATE.fullmatch, some)))
                field.kinds.update(blank=blank, date=dates, keyword=len(some) - blank - dates)
                field.sample(some)
            elif kind is list:
                self._add_values(path, field, list(chain.from_iterable(some)))
            elif kind in _KINDS:
                field.kinds["huge" if kind is int and max(some) >= 2**63 else _KINDS[kind]] += len(some)
                if kind is dict:
                    self.add(some, path + ".")

    def leaves(self) -> dict[str, Field]:
        """The fields that hold values. Where a path is both an object and a value, the commoner wins."""
        shallow = (path for path in self.fields if path.count(".") < MAX_PATH_STEPS)
        fields = {path: self.fields[path] for path in shallow if all(map(str.strip, path.split(".")))}
        inside: Counter[str] = Counter()
        for path, field in fields.items():
            for parent in parents(path):
                inside[parent] = max(inside[parent], field.scalars, 1)
        held = {path: field for path, field in fields.items() if field.scalars or field.kinds["blank"]}
        leaves = {path for path in held if max(held[path].scalars, 0.5) > (held[path].kinds["object"] or inside[path])}
        return {path: field for path, field in held.items() if path in leaves and leaves.isdisjoint(parents(path))}


def warn_of_disguised_values(path: str, field: Field) -> None:
    """JSON says that a string is text, so it stays text; but the user may expect ranges to work."""
    kinds = {kind_of(sample) for sample in field.samples}
    if kinds and kinds <= {"date", "dmy", "mdy", "d/m?"}:
        advice = "write dates as 2024-01-31 or 2024-01-31T09:30:00"
    elif kinds - {"integer"} and kinds <= {"integer", ".", ",", ".?", ",?"}:
        advice = "write numbers without quotes"
    else:
        return
    logger.warning(f"field {shown(path)} holds text such as {shown(field.samples[0])}; to filter it by range, {advice}")
