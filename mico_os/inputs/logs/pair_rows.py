"""Logs made of rows: a query, a document, and perhaps a count, a grade or a relation."""

import contextlib
from collections.abc import Iterable
from functools import partial
from itertools import chain, filterfalse, islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.field_names import find
from mico_os.inputs.formats.actions import whole_documents
from mico_os.inputs.limits import MAX_FIELDS
from mico_os.inputs.logs import ubi
from mico_os.inputs.logs.column_roles import Roles, assign_roles, check_roles, names_documents
from mico_os.inputs.logs.nested_lists import one_pair_a_row
from mico_os.inputs.logs.query_log import LinkCounter, Weights, as_query
from mico_os.inputs.logs.weights import amount, default_weight
from mico_os.inputs.messages import shown
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.values import as_id, lookup
from mico_os.records import Json

_SAMPLES = 200  # values kept of each column, to judge what it holds


def _paths(rows: Iterable[Any], prefix: str = "") -> Json:
    records = [row for row in rows if isinstance(row, dict)]
    paths = dict.fromkeys(prefix + key for key in dict.fromkeys(chain.from_iterable(records)))
    if prefix.count(".") < 4:
        for key in dict.fromkeys(key for row in records for key, value in row.items() if type(value) is dict):
            if len(paths) < MAX_FIELDS:
                paths |= _paths((row.get(key) for row in records), f"{prefix}{key}.")
    return paths


class RowReader:
    """Reads the batches of one file, or of one iterable."""

    def __init__(self, options: ReadOptions, counter: LinkCounter, bad: BadRows, *, topics: bool) -> None:
        self._options, self._counter, self._bad, self._topics = options, counter, bad, topics
        self._needs_documents = counter.needs_documents and not topics
        self._samples: dict[str, list[Any]] = {}
        self._roles: Roles | None = None
        self._is_ubi = False

    def read(self, batches: Iterable[Records]) -> None:
        for batch in batches:
            batch = whole_documents(batch, self._bad)
            if not self._is_ubi:
                batch = self._sample_columns(batch)
            has_fractions = self._options.count_field or find(["weight", "freq", "frequency"], self._samples)
            grouped = batch.delimiter == ";" or bool(batch.delimiter and not has_fractions)
            self._amount = partial(amount, mark=self._options.decimal_mark, grouped=grouped)
            for number, _, row in batch:
                try:
                    self._add(row)
                except InputError as error:
                    self._bad.add(batch.origin, number, str(error), row)
        if self._roles and not self._is_ubi and self._needs_documents:
            check_roles(self._roles, batch.origin.name, self._samples, self._options)
            self._counter.readings.append(self._roles)

    def _sample_columns(self, batch: Records) -> Records:
        """JSON rows may leave out a field, so the roles are settled again whenever a new one turns up."""
        paths = _paths(batch.rows[:1] if batch.delimiter else batch.rows)
        found = self._samples | paths
        if not self._topics and ubi.is_ubi(found, names_documents=names_documents(found, self._options)):
            self._is_ubi = self._counter.is_ubi = True
            return batch
        if self._needs_documents and not (batch.delimiter or names_documents(paths, self._options)):
            batch = one_pair_a_row(batch, self._options)
            found = self._samples | _paths(batch.rows)
        if len(self._samples) < min(len(found), MAX_FIELDS):
            for path in filterfalse(self._samples.__contains__, found):
                values = (lookup(row, path) for row in batch.rows if isinstance(row, dict))
                self._samples[path] = list(islice((value for value in values if value not in (None, "")), _SAMPLES))
            self._roles = assign_roles(batch, self._samples, self._options, topics=self._topics)
        return batch

    def _add(self, row: Any) -> None:
        if isinstance(row, dict) and self._is_ubi:
            ubi.add_record(row, self._options, self._counter)
        elif isinstance(row, dict) and self._roles:
            self._add_record(row, self._roles)
        elif isinstance(row, list) and 2 <= len(row) <= 4:
            # Such a row states its own weight, so its action has no default one.
            relation = str(row[3]) if len(row) > 3 else "link"
            weight = self._amount(row[2], "count", 1.0) if len(row) > 2 else 1.0
            weight *= self._options.action_weights.get(relation.lower(), 1.0)
            self._add_links(as_query(row[0]), row[1], [(relation, weight)])
        elif row != {}:
            self._counter.add_query(as_query(row))

    def _add_record(self, row: Json, roles: Roles) -> None:
        text = lookup(row, roles.query) if roles.query else None
        number = lookup(row, roles.query_id) if roles.query_id else None
        documents = lookup(row, roles.doc_id) if roles.doc_id else None
        if text is None and roles.query not in row:
            if number in (None, "") or documents in (None, ""):
                raise InputError(f"the row has no {shown(roles.query or (roles.doc_id if number else roles.query_id))}")
            self._counter.add_numbered_link(as_id(number), as_id(documents), *self._weights_and_grade(row, roles))
            return
        query = as_query("" if text is None else text)
        if roles.doc_id:
            self._add_links(query, documents, *self._weights_and_grade(row, roles))
        elif number not in (None, ""):
            self._counter.add_topic(as_id(number), query)
        else:
            self._counter.add_query(query)
        if roles.times and not roles.grade:
            with contextlib.suppress(InputError):  # beside a query alone, a count has no other use
                self._counter.add_repeats(query, max(self._amount(lookup(row, roles.times), "count", 1.0) - 1, 0))

    def _add_links(self, query: str, documents: Any, weights: Weights, grade: float | None = None) -> None:
        if documents in (None, "", []):
            self._counter.add_query(query)
            return
        for doc_id in list(map(as_id, documents)) if isinstance(documents, list) else [as_id(documents)]:
            self._counter.add_link(query, doc_id, weights, grade)

    def _weights_and_grade(self, row: Json, roles: Roles) -> tuple[Weights, float | None]:
        weight = self._amount(lookup(row, roles.times), "count", 1.0) if roles.times else 1.0
        grade = None
        if roles.grade:
            judged = lookup(row, roles.grade)
            grade = None if judged in (None, "") else self._amount(judged, "grade", 0.0)
            weight *= grade or 0.0
        relation = "impression" if roles.is_mico else "link"
        if roles.relation:
            relation = str(lookup(row, roles.relation) or relation).strip().lower()
        weights = [(action, self._amount(lookup(row, name), "count", 0.0)) for action, name in roles.counted]
        if not weights or roles.is_mico or roles.times or roles.grade or roles.relation:
            weights.insert(0, (relation, weight))
        given, alike = self._options.action_weights, roles.is_mico
        weights = [(name, size * given.get(name, 1.0 if alike else default_weight(name))) for name, size in weights]
        return weights, grade
