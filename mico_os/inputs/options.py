"""How to read documents and logs, where the files do not say so themselves."""

import codecs
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Literal, NamedTuple, get_args

from mico_os.errors import UsageError
from mico_os.records import Space, TextField, VectorField

DOCS_FORMATS = ("json", "csv", "tsv", "parquet")
LOG_FORMATS = (*DOCS_FORMATS, "queries", "qrels")
DATE_ORDERS = ("dmy", "mdy")
DECIMAL_MARKS = (".", ",")
QUOTING = ("double", "none")
VECTOR_SPACES = get_args(Space)
_CHOICES: dict[str, Sequence[str]] = {"docs_format": DOCS_FORMATS, "log_format": LOG_FORMATS, "quoting": QUOTING}
_CHOICES |= {"decimal_mark": DECIMAL_MARKS, "date_order": DATE_ORDERS, "vector_space": VECTOR_SPACES}


class Layout(NamedTuple):
    """The fields of an existing model or index, which new documents must follow."""

    id_field: str | None
    text_fields: tuple[TextField, ...]
    field_types: Mapping[str, str] = MappingProxyType({})
    # Where the text fields are still to be chosen: the paths that a mapping analyses, and whether searches name each.
    mapped_text: Mapping[str, bool] | None = None
    html_fields: Sequence[str] | None = None  # None where the documents must show which they are
    as_written: bool = False  # the index is a copy of another, so text is not tidied
    # The rows are live writes, which may be bulk actions. This is what a plain row does.
    changes: Literal["replace", "merge"] | None = None
    vector_field: VectorField | None = None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each option has the name of its command-line flag. What is left out is detected.

    Fields are named by column header or dotted path. `text_fields` takes weights, as in "title^2".
    `skip_bad` is the file that receives bad rows; without it, a bad row raises InputError.
    """

    id_field: str | None = None
    text_fields: Sequence[str] = ()
    vector_field: str | None = None
    vector_space: Space | None = None
    query_field: str | None = None
    doc_id_field: str | None = None
    count_field: str | None = None
    grade_field: str | None = None
    relation_field: str | None = None
    action_weights: Mapping[str, float] = field(default_factory=dict, hash=False)
    beir_split: str | None = None
    topics: str | os.PathLike[str] | None = None
    docs_format: str | None = None
    log_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quoting: str | None = None
    columns: Sequence[str] = ()
    decimal_mark: str | None = None
    date_order: str | None = None
    skip_bad: str | os.PathLike[str] | None = None
    # The vector field of a mapping that the documents are for. Unlike one that is asked for, they need not fill it.
    _mapped_vectors: VectorField | None = field(default=None, repr=False, compare=False)
    # Documents and a log that are read with the same options share one file of bad rows.
    _begun: set[str] = field(default_factory=set, repr=False, compare=False)

    def __post_init__(self) -> None:
        specs = [self.text_fields] if isinstance(self.text_fields, str) else self.text_fields
        object.__setattr__(self, "text_fields", tuple(map(str, specs)))
        columns = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        object.__setattr__(self, "columns", tuple(column.strip() for column in columns))
        names = [TextField.parse(spec).name for spec in self.text_fields]
        if len(set(names)) < len(names):
            raise UsageError(f"a text field is named twice in {', '.join(self.text_fields)}")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise UsageError(f"{name} is {getattr(self, name)!r}, but must be one of {choices}")
        if self.vector_space and not self.vector_field:
            raise UsageError("--vector-space needs the field that it is of; give --vector-field too")
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise UsageError(f"the delimiter {self.delimiter!r} must be one character, or 'tab'")
        try:
            "".encode(codecs.lookup("utf-8" if self.encoding is None else self.encoding).name)
        except (LookupError, ValueError):
            raise UsageError(f"{self.encoding!r} is not a known encoding; try utf-8 or cp1252") from None
        if not isinstance(self.skip_bad, str | os.PathLike | None):
            raise UsageError("skip_bad must be the path of the file that receives bad rows")
        object.__setattr__(self, "action_weights", {key.lower(): value for key, value in self.action_weights.items()})
        for action, weight in self.action_weights.items():
            if not 0 <= weight < math.inf:
                raise UsageError(f"the weight of the action {action!r} must be 0 or more, not {weight}")
