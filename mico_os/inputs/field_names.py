"""The usual names of fields, best first, and how a name is recognised in another spelling."""

import functools
import re
from collections.abc import Iterable, Sequence

from mico_os.errors import InputError
from mico_os.inputs.limits import MAX_PATH_STEPS
from mico_os.inputs.messages import listed

_DOCUMENT = ("doc_id", "document_id", "corpus_id", "docno")
_PRODUCT = ("product_id", "item_id", "object_id", "article_id", "sku", "asin", "pid")

# A SURE_ list has the names that can hardly mean anything else. The list without the prefix adds likely ones.
SURE_ID = ("id", "_id", *_DOCUMENT)
ID = (*SURE_ID, *_PRODUCT, "uid", "uuid")
TEXT = (
    *("title", "name", "headline", "subject", "product_title", "product_name", "question"),
    *("text", "description", "body", "content", "contents", "abstract", "summary", "answer", "passage"),
    *("doc", "document", "product_description", "short_description", "long_description"),
)

SURE_QUERY = ("query", "user_query", "query_text", "search_query", "search_term", "search_terms", "queries")
QUERY = (
    *(*SURE_QUERY, "query_string", "top_queries", "search_keyword", "search_phrase", "placeholders.$query"),
    *("q", "keyword", "keywords", "search", "term", "question"),
)
QUERY_ID = ("query_id", "qid", "topic_id", "topic")
SURE_DOC_ID = (*_DOCUMENT, "doc_ids", "clicked_doc_id", "clicked_id", *_PRODUCT)
DOC_ID = (*SURE_DOC_ID, "id", "_id", "doc", "document", "product", "item")
COUNT = ("count", "frequency", "freq", "weight", "cnt", "n", "event_count")
SURE_GRADE = ("grade", "relevance", "rel", "judgment", "judgement", "label", "esci_label", "relevant", "gain")
GRADE = (*SURE_GRADE, "score", "rating")
RELATION = ("relation", "action", "action_name", "event", "event_type", "event_name", "interaction")
# Columns that count one relation each.
COUNTED = {
    "impression": ("impression", "impressions"),
    "click": ("click", "clicks", "clicked"),
    "add_to_cart": ("add_to_cart", "add_to_carts", "added_to_cart"),
    "purchase": ("purchase", "purchases", "purchased"),
}

UBI_OBJECT = "event_attributes.object.object_id"
UBI_HITS = ("query_response_hit_ids", "query_response_objects_ids", "query_response_object_ids")
UBI = (UBI_OBJECT, "event_attributes", *UBI_HITS)

_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])")
_SEPARATORS = re.compile(r"(?<=.)[\s_-]+")


@functools.lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """`Doc ID`, `doc-id` and `docId` all fold to `docid`; `_id` stays apart from `id`."""
    return _SEPARATORS.sub("", name.strip().casefold())


def words(name: str) -> str:
    """`Body (HTML)`, `body_html` and `bodyHtml` all give `body html`."""
    return _WORD_BREAK.sub(" ", name).strip().casefold()


def folded(*groups: Iterable[str | None]) -> frozenset[str]:
    return frozenset(fold(name) for group in groups for name in group if name)


def find(wanted: Sequence[str], found: Iterable[str]) -> str | None:
    """The first of `wanted` that is among `found` in any spelling, as `found` spells it."""
    names = list(found)
    spellings = {fold(name): name for name in reversed(names)}
    first = next((name for name in wanted if fold(name) in spellings), None)
    return first if first is None or first in names else spellings[fold(first)]


def parents(path: str) -> list[str]:
    """`a` and `a.b` for `a.b.c`."""
    steps = path.split(".", MAX_PATH_STEPS)
    return [".".join(steps[:end]) for end in range(1, len(steps))]


def is_mico_header(header: Sequence[str]) -> bool:
    return list(map(fold, header)) == ["query", "id", "doc", "click", "purchase"]


def missing(where: str, what: str, found: Iterable[str], advice: str) -> InputError:
    return InputError(f"{where} has no {what}; found {listed(found)}. {advice}")
