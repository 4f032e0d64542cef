"""Which column of a log holds the query, which the document, and which the weights."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from mico_os.inputs import field_names as usual
from mico_os.inputs.batches import Records
from mico_os.inputs.field_names import find, fold, missing, words
from mico_os.inputs.logs.weights import GRADES
from mico_os.inputs.messages import listed, shown
from mico_os.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

NO_DOCUMENTS = "none"

Samples = Mapping[str, Sequence[Any]]  # each column, in the file's order, with its first values

# These patterns are matched against a name's `words`.
_DOCUMENT = "(product|item|doc|document|article|object|result|listing|hit|target)"
_LIKELY_ID = re.compile(rf"(^| )({_DOCUMENT} ids?|sku|asin)$|^(clicked )?{_DOCUMENT}$")
_FILLER = re.compile(r"\b(is|was|has|user|num|nb|n|number|of|total|count|items)\b")
# When and by whom a search was made, and the row's number. Such a column holds neither documents nor weights.
_CONTEXT = re.compile(
    r"(.* )?(time|timestamp|ts|date|datetime|ctr|position|rank|metadata)|(session|user|client)( ?id)?"
    r"|(column|unnamed) \d+|index|row|"
)
_CLICK_POSITION = re.compile(r"click(ed)? (position|rank)")  # may be empty or 0 in a row that was not clicked
_ABOUT_QUERIES = usual.folded(usual.QUERY, usual.QUERY_ID)
_NO_WEIGHT = re.compile(r"\b(id|pos|page|iteration|day|month|year|price|rate|users|sessions)\b")
# What an analytics tool counts for each query.
_METRIC = re.compile(r"(count|freq|weight|rate|searches|(click|event|user|session|visit|view|hit|result|exit)s)\b")
_ACTION = re.compile("click(ed)?|view(ed)?|impression|purchased?|(add.?to.?)?cart")


class Roles(NamedTuple):
    query: str | None
    query_id: str | None
    doc_id: str | None = None
    times: str | None = None
    grade: str | None = None
    relation: str | None = None
    counted: Sequence[tuple[str, str]] = ()  # relations, each with the column that counts it
    unused: Sequence[str] = ()
    is_mico: bool = False  # the MICO authors' layout: each row is also an impression, and all relations weigh alike

    def reading(self) -> str:
        used = {"queries": self.query or self.query_id, "documents": self.doc_id, "counts": self.times}
        used |= {"grades": self.grade, "relations": self.relation}
        used |= {f"{relation} counts": name for relation, name in self.counted}
        return ", ".join(f"{role} from {name}" for role, name in used.items() if name)


def asked_names(options: ReadOptions) -> list[str | None]:
    return [options.query_field, options.doc_id_field, options.count_field, options.grade_field, options.relation_field]


def wanted_names(options: ReadOptions) -> frozenset[str]:
    weights = (usual.COUNT, usual.GRADE, usual.RELATION, *usual.COUNTED.values())
    given = (asked_names(options), options.columns)
    return usual.folded(usual.QUERY, usual.QUERY_ID, usual.DOC_ID, usual.UBI, ["text"], *weights, *given)


def names_documents(found: Collection[str], options: ReadOptions) -> bool:
    likely = not options.doc_id_field and any(_LIKELY_ID.search(words(name)) for name in found if "." not in name)
    return likely or find([options.doc_id_field or "", *usual.SURE_DOC_ID], found) is not None


def _is_row_number(values: Sequence[Any]) -> bool:
    """Whether values count up or down as row numbers do, also in a log that was filtered."""
    numbers = [int(text) for text in map(str, values) if text.isdecimal() and len(text) < 20]
    return len(numbers) == len(values) > 1 and sorted(set(numbers)) in (numbers, numbers[::-1])


def _are_amounts(values: Sequence[Any]) -> bool:
    return all(text.lower() in GRADES or re.fullmatch(r"-?[\d.,]+ ?%?", text) for text in map(str, values))


def _guess_documents(samples: Samples, free: list[str], query: str) -> str | None:
    """The column of document ids, where no name is sure. A bare `id` may be the row's own."""
    likely = [name for name in free if _LIKELY_ID.search(words(name))]
    likely = [name for name in likely if not any(" " in str(each) for each in samples[name] if type(each) is not list)]
    if bare := find(["id", "_id"], free):
        leads, counts_up = list(samples).index(bare) < list(samples).index(query), _is_row_number(samples[bare])
        if not ((leads or counts_up) if likely else (leads and counts_up and not find(usual.TEXT, free))):
            return bare
    return likely[0] if len(likely) == 1 else find(["doc", "document", "product", "item"], free)


def assign_roles(batch: Records, samples: Samples, options: ReadOptions, *, topics: bool) -> Roles:
    where, spoken_for = batch.origin.name, usual.folded([] if topics else asked_names(options))
    free = [name for name in samples if fold(name) not in spoken_for]

    def take(names: Sequence[str], asked: str | None = None) -> str | None:
        name = find([asked], samples) if asked else find(names, free)
        if name in free:
            free.remove(name)
        return name

    query, query_id = take(usual.QUERY, None if topics else options.query_field), take(usual.QUERY_ID)
    # Numbered queries, as BEIR has them. With a title as well, they would be documents.
    if topics or not (query or options.query_field or names_documents(samples, options) or find(["title"], samples)):
        query = query or take(["text", "title"])
        query_id = query_id or take(["_id", "id", "number", "num"])
        if query and (query_id or not topics):
            return Roles(query, query_id)
        if topics:
            raise missing(where, "numbered queries", samples, "Topics need the columns query_id and query")
    # Where rows also describe a document, its id is named as in the corpus, and `weight` or `rating` is its own.
    described = find(usual.TEXT, [name for name in free if name != "document"]) is not None
    own_id = options.id_field if described or options.id_field not in ("id", "_id") else None
    doc_id = take([own_id or "", *usual.SURE_DOC_ID], options.doc_id_field)
    if not doc_id and not options.doc_id_field and (key := query or query_id):
        doc_id = take([_guess_documents(samples, free, key) or ""])
    if not query and (options.query_field or not (query_id and doc_id)):
        what = f"column {shown(options.query_field)}" if options.query_field else "query column"
        advice = "; if there is no header row, use --columns query,doc_id or --log-format queries"
        raise missing(where, what, samples, "Name it with --query-field" + advice * bool(batch.delimiter))
    # Quepid puts a document's title beside the judge's rating, and names the case.
    described = find(usual.TEXT, free) is not None and not find(["case_name", "case_id", "judge"], free)
    times = take([name for name in usual.COUNT if not (described and name == "weight")], options.count_field)
    relation = take(usual.RELATION, options.relation_field)
    counted = []
    if not (options.count_field or options.grade_field or options.relation_field):
        plain = {fold(_FILLER.sub("", words(name))): name for name in reversed(free)}  # `is_clicked` is `clicked`
        spelled = {action: [plain.get(fold(name), "") for name in names] for action, names in usual.COUNTED.items()}
        counted = [(action, name) for action in spelled if (name := take(spelled[action]))]
    grade = take(usual.SURE_GRADE if times or counted or relation or described else usual.GRADE, options.grade_field)
    return Roles(query, query_id, doc_id, times, grade, relation, counted, free, usual.is_mico_header(list(samples)))


def check_roles(roles: Roles, where: str, samples: Samples, options: ReadOptions) -> None:
    """Once a whole file has been seen: stops if a needed column never turned up, and warns of what is in doubt."""
    if not roles.doc_id and roles.query_id and not find(usual.QUERY_ID, [roles.query_id]):
        return  # numbered queries, for judgments in another file
    flags = ("--query-field", "--doc-id-field", "--count-field", "--grade-field", "--relation-field")
    for flag, asked in zip(flags, asked_names(options), strict=True):
        if asked and asked != NO_DOCUMENTS and not find([asked], samples):
            raise missing(where, f"column {shown(asked)}", samples, f"Check {flag}")
    heads = {name: words(name.partition(".")[0]) for name in roles.unused}
    unused = [name for name, head in heads.items() if not (_CONTEXT.fullmatch(head) or fold(head) in _ABOUT_QUERIES)]
    if roles.doc_id:
        _warn_of_doubts(roles, where, samples, options, unused)
    elif not options.doc_id_field:
        # Any column that is not explained may hold the documents under a name that we do not know.
        unknown = [name for name in unused if not (_METRIC.search(words(name)) and _are_amounts(samples[name]))]
        if clicked := find(["clicked"], samples):
            unknown += [clicked for each in map(str, samples[clicked]) if each.lower() not in ("0", "1", *GRADES)]
        if roles.grade or roles.relation or unknown:
            advice = f"Name it with --doc-id-field, or use --doc-id-field {NO_DOCUMENTS} for queries alone"
            numbering = " ('id' seems to number the rows)" if find(["id", "_id"], unknown) else ""
            raise missing(where, "column of document ids" + numbering, samples, advice)


def _warn_of_doubts(roles: Roles, where: str, samples: Samples, options: ReadOptions, unused: list[str]) -> None:
    bare = None if options.doc_id_field or roles.is_mico else find(["id", "_id"], [roles.doc_id or ""])
    has_rival = any(next(iter(samples)) == bare or _LIKELY_ID.search(words(name)) for name in unused)
    if bare and (has_rival or _is_row_number(samples[bare])):
        logger.warning(f"{where}: documents are read from {bare!r}; if it numbers the rows, use --doc-id-field")
    unused = [name for name in unused if samples[name] and not _NO_WEIGHT.search(words(name))]
    amounts = [name for name in unused if _are_amounts(samples[name])]
    if amounts and not (options.count_field or options.grade_field):
        logger.warning(f"{where}: left out {listed(amounts, 5)}; if it is a weight, use --grade-field or --count-field")
    positions = [name for name in roles.unused if _CLICK_POSITION.fullmatch(words(name))]
    if positions and not (roles.grade or roles.relation):
        logger.warning(f"{where}: every row is a link, whatever {listed(positions)} says; remove any unclicked rows")
    actions = [name for name in unused if any(_ACTION.fullmatch(str(each).lower()) for each in samples[name])]
    if actions and not roles.relation:
        logger.warning(f"{where}: left out {listed(actions, 5)}; if it names the action, use --relation-field")
