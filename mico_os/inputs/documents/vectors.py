"""Reads and checks the documents' vectors."""

import math
from array import array
from typing import Any

from mico_os.errors import InputError, UsageError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.cells import parse_number_list
from mico_os.inputs.field_names import find
from mico_os.inputs.messages import plural, shown
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.inputs.values import lookup
from mico_os.records import Json, Space, VectorField

MAX_DIMENSIONS = 16_000  # the most that any engine takes
VECTOR_TYPE = "dense_vector"  # among the types of a corpus's fields


def packed(value: Any, field: VectorField) -> bytes:
    """As 32-bit numbers. Empty for whatever is no list of the field's length."""
    try:
        return array("f", value).tobytes() if type(value) is list and len(value) == field.dimensions else b""
    except (OverflowError, TypeError):
        return b""


def fault_of(value: Any, field: VectorField) -> str | None:
    """Why a value is not a vector of the field, as the rest of a sentence about it."""
    if not isinstance(value, list):
        return f"must be a list of numbers, not {shown(value)}"
    if len(value) != field.dimensions:
        return f"has {plural(len(value), 'number')} instead of {field.dimensions:,}"
    numbers = array("f", packed(value, field) if {int, float}.issuperset(map(type, value)) else b"")
    if not numbers or not math.isfinite(sum(numbers)):
        odd = (at for at, each in enumerate(value, 1) if type(each) not in (int, float) or not abs(each) < 3.4e38)
        at = next(odd)
        return f"has {'NaN or null' if value[at - 1] is None else shown(value[at - 1])} for its number {at}"
    return "is all zeros, and so has no cosine" if field.space == "cosine" and not any(numbers) else None


class VectorReader:
    """`field` is the one given, or else known from the first vector on."""

    def __init__(self, name: str, space: Space, field: VectorField | None, bad: BadRows, checks: bool) -> None:
        self.name, self.field, self.count = name, field, 0
        self._space, self._bad, self._checks = space, bad, checks

    def read(self, batch: Records) -> Records:
        """The good rows, with a table's cells made into lists."""
        if self.field is None and batch.rows and isinstance(batch.rows[0], dict):
            self.name = find([self.name], batch.rows[0]) or self.name
        return self._bad.keep_good(batch, lambda key, row: (key, self._row(row) if isinstance(row, dict) else row))

    def _row(self, row: Json) -> Json:
        value = lookup(row, self.name)
        if isinstance(value, str) and self.name in row and (self._checks or value.startswith("[")):
            if not value.strip():
                return row | {self.name: None}
            row = row | {self.name: parse_number_list(value.strip()) or value}
            value = row[self.name]
        if value is None:
            return row
        if self._checks:
            size = min(max(len(value), 1), MAX_DIMENSIONS) if isinstance(value, list) else 0
            field = self.field or VectorField(self.name, size, self._space)
            if fault := fault_of(value, field):
                raise InputError(f"the vector in {shown(self.name)} {fault}")
            self.field = field
        self.count += isinstance(value, list)  # an engine may also take them as encoded text
        return row


def vector_reader(options: ReadOptions, like: Layout, bad: BadRows) -> VectorReader | None:
    """An index has checked its own vectors, and a live write is checked as it is made."""
    field, name = like.vector_field or options._mapped_vectors, options.vector_field
    if field and (name not in (None, field.name) or options.vector_space not in (None, field.space)):
        raise UsageError(f"the vectors are in {field.name}, by {field.space}; leave out --vector-field and its space")
    if not (name := field.name if field else name):
        return None
    checks = not (field and (like.as_written or like.changes))
    return VectorReader(name, options.vector_space or "cosine", field, bad, checks)
