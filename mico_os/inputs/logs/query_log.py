"""Sums a log's rows into links. Rows may name their query by a number whose text comes from another file."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from mico_os.errors import InputError
from mico_os.inputs.logs.column_roles import Roles
from mico_os.inputs.logs.weights import is_impression
from mico_os.inputs.messages import listed, plural, shown
from mico_os.inputs.traffic.searches import Traffic
from mico_os.inputs.values import composed
from mico_os.records import MAX_QUERY_CHARACTERS, Link

logger = logging.getLogger(__name__)

Weights = list[tuple[str, float]]  # relations, each with its weight
Hits = Sequence[tuple[str, float]]  # ids and scores, best first

_NO_QUERY = ("(not set)", "(not provided)", "(other)")  # what analytics tools write in place of a query


@dataclass
class QueryLog:
    """`queries` has every distinct query, also those with no link. Of the log's `rows`, `joined` named a document
    of the corpus, or any document if there was no corpus."""

    links: list[Link]
    queries: list[str]
    rows: int
    joined: int
    _rows_by_document: Counter[str] = field(default_factory=Counter, repr=False, compare=False)
    hits: Mapping[str, Hits] = field(default_factory=dict)  # what an index really answers to some of the queries
    held_out: frozenset[str] = frozenset()  # queries that must not be fitted
    readings: Sequence[Roles] = field(default=(), compare=False)  # which column of each file served as what
    grades: Mapping[tuple[str, str], float] = field(default_factory=dict, compare=False)  # by query and id, if judged
    traffic: Traffic = field(default_factory=Traffic, compare=False)  # the searches, of files that recorded whole ones
    times_asked: Mapping[str, float] = field(default_factory=dict, compare=False)  # by rows, or by a column of counts
    vectors: Sequence[Sequence[float]] = field(default=(), compare=False)  # that were searched for
    ranked_by: Literal["text", "vectors", "both"] = "both"  # the searches, where the traffic is known

    def judgments(self) -> dict[str, dict[str, float]]:
        """For each query that has a relevant document, the grades of those documents by id.

        A judged pair keeps its grade. Any other gets log2(1 + its weight), so that one click is a grade of 1, and a
        popular document does not drown the rest. An impression says nothing of relevance.
        """
        weights: dict[tuple[str, str], float] = {}
        for query, doc_id, weight, relation in self.links:
            if (query, doc_id) in self.grades or not is_impression(relation):
                weights[query, doc_id] = weights.get((query, doc_id), 0.0) + weight
        found: dict[str, dict[str, float]] = {}
        for (query, doc_id), weight in weights.items():
            if (grade := self.grades.get((query, doc_id), math.log2(1 + weight))) > 0:
                found.setdefault(query, {})[doc_id] = grade
        return found


def as_query(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"the query {shown(value)} is not text")
    text = str(value)
    if len(text) > MAX_QUERY_CHARACTERS:
        raise InputError(f"the query has {len(text):,} characters, and the limit is {MAX_QUERY_CHARACTERS:,}")
    return "" if text in _NO_QUERY else composed(" ".join(text.split()))


def _topic_key(number: str) -> str:
    """TREC writes topic 51 as 051 in one file and as 51 in the other."""
    return number.lstrip("0") if number.isdigit() else number


class LinkCounter:
    def __init__(self, *, needs_documents: bool) -> None:
        self.needs_documents = needs_documents
        self.rows = self.empty_queries = 0
        self.readings: list[Roles] = []
        self.is_ubi = False
        self._sequence: list[str] = []  # where only queries are needed, those that stand alone keep their repeats
        self._queries: dict[str, str] = {}
        self._times_asked: dict[str, float] = {}
        self._weights: dict[tuple[str, str, str], float] = {}
        self._grades: dict[tuple[str, str], tuple[float, int]] = {}  # their sum, and their number
        self._rows_by_document: Counter[str] = Counter()
        self._texts: dict[str, str] = {}
        self._topics: list[str] = []
        self._numbered: Counter[tuple[str, str, tuple[tuple[str, float], ...], float | None]] = Counter()

    def _count(self, query: str, rows: int, *, repeat: bool) -> str:
        """Counts a row, and returns the one string that all rows with this query share."""
        self.rows += rows
        if not query:
            self.empty_queries += rows
        elif repeat or query not in self._queries:
            self._sequence.append(query)
        self.add_repeats(query, rows)
        return self._queries.setdefault(query, query)

    def add_repeats(self, query: str, times: float) -> None:
        self._times_asked[query] = self._times_asked.get(query, 0) + times

    def add_query(self, query: str) -> None:
        """A row that holds a query alone."""
        self._count(query, 1, repeat=not self.needs_documents)

    def add_link(self, query: str, doc_id: str, weights: Weights, grade: float | None = None, rows: int = 1) -> None:
        if not (query := self._count(query, rows, repeat=False)):
            return
        self._rows_by_document[doc_id] += rows
        if grade is not None:
            self._times_asked[query] = 1  # its rows are judgments, not searches
            total, judges = self._grades.get((query, doc_id), (0.0, 0))
            self._grades[query, doc_id] = total + max(grade, 0) * rows, judges + rows
        for relation, weight in weights:
            if weight > 0:
                key = query, doc_id, relation
                self._weights[key] = self._weights.get(key, 0.0) + weight * rows

    def add_numbered_link(self, number: str, doc_id: str, weights: Weights, grade: float | None = None) -> None:
        self._numbered[number, doc_id, tuple(weights), grade] += 1

    def add_topic(self, number: str, query: str, *, stands_alone: bool = True) -> None:
        """Where there are judgments, only judged topics count: one file of topics serves both training and test."""
        self._texts[_topic_key(number)] = query
        self._topics += [query] if stands_alone else []

    def _resolve(self, where: str) -> None:
        unknown: Counter[str] = Counter()
        for (number, doc_id, weights, grade), rows in self._numbered.items():
            if (query := self._texts.get(_topic_key(number))) is None:
                unknown[number] += rows
            else:
                self.add_link(query, doc_id, list(weights), grade, rows)
        for query in () if self._numbered else self._topics:
            self.add_query(query)
        if not unknown:
            return
        self.rows += unknown.total()
        problem = f"{where}: no text for the queries of {plural(unknown.total(), 'row')}, such as {listed(unknown, 3)}"
        if not self._rows_by_document:
            advice = "add ubi_queries to the log" if self.is_ubi else "give --topics FILE, or set --log-format"
            known = f"the queries that have a text are {listed(self._texts, 3)}"
            raise InputError(f"{problem}; {known if self._texts else advice}")
        logger.warning("%s; they were left out", problem)

    def finish(self, where: str) -> QueryLog:
        self._resolve(where)
        if self.empty_queries:
            logger.warning("%s: left out %s with an empty query", where, plural(self.empty_queries, "row"))
        links = [Link(query, doc_id, weight, relation) for (query, doc_id, relation), weight in self._weights.items()]
        by_document = self._rows_by_document
        grades = {pair: total / judges for pair, (total, judges) in self._grades.items()}
        return QueryLog(
            links, self._sequence, self.rows, by_document.total(), by_document,
            readings=self.readings, grades=grades, times_asked=self._times_asked,
        )  # fmt: skip
