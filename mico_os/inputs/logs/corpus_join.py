"""Keeps the links whose documents are in the corpus, and explains it when few are."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from urllib.parse import unquote

from mico_os.errors import InputError
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.field_names import find
from mico_os.inputs.logs.query_log import QueryLog
from mico_os.inputs.messages import listed, shown

logger = logging.getLogger(__name__)

_FEW = 0.5  # where a smaller share of the log's rows joins, a warning gives the likely cause
_LOG_IDS_TRIED = 2000
_CORPUS_IDS_TRIED = 200_000
_DOCUMENTS_TRIED = 5000
_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d+")

# Each cause, with what undoes it.
_CAUSES: dict[str, Callable[[str], str]] = {
    "a spreadsheet or data frame wrote the ids as decimals": lambda key: re.sub(r"(?<=\d)[.,]0+$", "", key),
    "leading zeros were lost or added": lambda key: key.lstrip("0"),
    "the ids differ in case": str.casefold,
    "the ids differ in spaces or quotes around them": lambda key: key.strip(" \t\xa0'\"="),
    "the ids have thousands separators": lambda key: re.sub(r"(?<=\d)[,. ](?=\d{3})", "", key),
    "the ids differ in how accents or URLs are encoded": lambda key: unicodedata.normalize("NFKC", unquote(key)),
    "one side's ids have a prefix": lambda key: re.sub(r"^(.*[/:=]|[^\W\d]+[-_]|[^\W\d]+(?=\d))", "", key),
}


def _respelling(strays: list[str], corpus: Corpus) -> str | None:
    ids = list(islice(corpus.ids(), _CORPUS_IDS_TRIED))
    for cause, undo in _CAUSES.items():
        undone = {undo(key): key for key in reversed(strays)}
        matches = {undone[plain]: key for key in ids if (plain := undo(key)) in undone}
        if len(matches) >= max(0.1 * len(strays) * len(ids) / len(corpus), 1):
            stray, key = next(iter(matches.items()))
            return f"{cause}: the log has {shown(stray)} for {shown(key)}"
    return None


def _other_field(strays: list[str], corpus: Corpus) -> str | None:
    wanted = set(strays)
    pairs = (pair for document in islice(corpus, _DOCUMENTS_TRIED) for pair in document.source.items())
    fields = Counter(name for name, value in pairs if isinstance(value, str | int) and str(value) in wanted)
    name = max(fields, key=fields.__getitem__, default=None)
    return name and f"the log holds the documents' {shown(name)}, so use --id-field {name}"


def _diagnosis(strays: list[str], corpus: Corpus, is_ubi: bool) -> str:
    cause = _respelling(strays, corpus)
    if not cause and any(map(_EXPONENT.fullmatch, strays)):
        cause = "a spreadsheet rounded long ids to a form like 1.2E+12; export the column as text"
    cause = cause or _other_field(strays, corpus)
    if not cause and is_ubi and all(map(str.isdigit, strays)):
        cause = "without object_id_field, the UBI plugin logs Lucene's internal numbers"
    cause = cause or "the log is for other documents, or --doc-id-field or --id-field should name another column"
    return f"The log has ids like {listed(strays, 3)}, and the corpus {listed(corpus.ids(), 3)}. Likely cause: {cause}"


def join(log: QueryLog, corpus: Corpus, *, quiet: bool, is_ubi: bool = False) -> QueryLog:
    rows = log._rows_by_document or Counter(link.doc_id for link in log.links)
    if not rows:
        return log
    # Row numbers in the corpus's `id` would join the log's numeric ids, all to the wrong documents.
    namesake = find([roles.doc_id for roles in log.readings if roles.doc_id], corpus.field_types)
    if namesake and corpus.id_field not in (None, namesake) and not quiet:
        logger.warning(f"the log's {namesake!r} is matched to the documents' {corpus.id_field!r}; see --id-field")
    known = Counter({key: rows[key] for key in corpus.ids() if key in rows})
    links = [link for link in log.links if link.doc_id in known]
    joined = known.total()
    summary = f"{joined:,} of {rows.total():,} log rows joined the corpus"
    if log.rows > rows.total() and not quiet:
        summary += f" ({log.rows - rows.total():,} more held no pair of query and document)"
    failed = not joined or (bool(log.links) and not links)
    if failed or (not quiet and joined < _FEW * rows.total()):
        strays = list(islice((key for key in rows if key not in known), _LOG_IDS_TRIED))
        weightless = ", none with a weight above 0" if failed and joined else ""
        message = f"{summary}{weightless}. {_diagnosis(strays, corpus, is_ubi)}"
        if failed:
            raise InputError(message)
        logger.warning("%s", message)
    elif not quiet:
        logger.info("%s", summary)
    return replace(log, links=links, joined=joined, _rows_by_document=known)
