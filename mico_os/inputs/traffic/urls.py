"""The HTTP request in a log's record, and what its URL searches for. The rest may be secret, and is dropped."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from mico_os.inputs.field_names import QUERY, find
from mico_os.records import Json

_TARGET = r"(?:https?://[^\s/\"]*)?/"
# Only the URL after the method counts: the referrer, later in the line, is some earlier search.
_REQUEST = re.compile(rf'\b(?:GET|POST)\b([\s",;|]{{1,12}})(?:\w+="?|[\w.:-]+\s)?({_TARGET}(?:\\.|[^\s"])*)')
_METHOD = re.compile(r"\b(GET|POST|HEAD|PUT|PATCH|DELETE|OPTIONS)\b")
_FIRST_URL = re.compile(rf'(^|[\s",;|])({_TARGET}[^\s"]*)')  # for lines that name no method
_W3C_PARAMETERS = re.compile(r"(?<=\s)[\w.%-]+=\S*")  # IIS and CloudFront give them a column of their own
_ENGINE_PATH = re.compile(r"(?:.*/([^/]*))?/_m?search/?")
_ASSET = re.compile(r"\.(js|css|png|jpe?g|gif|svg|webp|avif|ico|woff2?)$|/image$", re.IGNORECASE)
_SEARCH_PAGE = re.compile(r"search|find|query|result|such|^/(s|index\.\w+)?$", re.IGNORECASE)
_NAMES = (*QUERY, "search_text", "search_string", "searchword", "kw")
_SHORT_NAMES = ("s", "k", "text")  # elsewhere than on a search page, these mean other things


def _decoded(text: str) -> str:
    """Web servers write a raw byte as \\xE9. Old pages send their forms in Windows-1252."""
    data = unquote_to_bytes(re.sub(r"\\x(?=[\dA-Fa-f]{2})", "%", text.replace('\\"', '"')).replace("+", " "))
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


class Request(NamedTuple):
    path: str
    parameters: dict[str, str]

    @classmethod
    def of(cls, target: str, more: str = "") -> "Request":
        path, _, query = re.sub("^https?://[^/]*", "", target).partition("#")[0].partition("?")
        pairs = (pair.partition("=") for pair in reversed((query or more.removeprefix("?")).split("&")))
        return cls(_decoded(path), {_decoded(name): _decoded(value) for name, _, value in pairs})

    def searched_indices(self) -> tuple[str, ...] | None:
        """None unless it is a search of the engine itself."""
        found = _ENGINE_PATH.fullmatch(self.path)
        return None if found is None else tuple(filter(None, (found[1] or "").split(",")))

    def with_parameters(self, body: Json) -> Json:
        """The body that asks an engine for the same."""
        given, added = self.parameters, Json()
        if given.get("q"):
            names = {"q": "query", "df": "default_field", "default_operator": "default_operator"}
            added["query"] = {"query_string": {option: given[name] for name, option in names.items() if name in given}}
        added |= {
            name: int(given[name]) for name in ("size", "from") if re.fullmatch("[0-9]{1,9}", given.get(name, ""))
        }
        if given.get("track_total_hits") in ("true", "false"):
            added["track_total_hits"] = given["track_total_hits"] == "true"
        if given.get("sort"):
            keys = (key.partition(":") for key in given["sort"].split(","))
            added["sort"] = [{field: order} if order else field for field, _, order in keys]
        return body | added

    def query_text(self, parameter: str | None) -> str:
        """What a user typed into an application."""
        is_search_page = _SEARCH_PAGE.search(self.path) is not None
        names = [parameter] if parameter else [*_NAMES, *(_SHORT_NAMES if is_search_page else ())]
        name = find(names, (name for name, value in self.parameters.items() if value.strip()))
        return "" if name is None or _ASSET.search(self.path) else self.parameters[name]


def request_in(line: str) -> tuple[Request, str] | None:
    """The request, and the text after it."""
    if not (found := (_REQUEST if _METHOD.search(line) else _FIRST_URL).search(line)):
        return None
    gap, target, rest = found[1], found[2], line[found.end() :]
    if gap[-1:] in (",", ";", "|"):  # the target is a cell of a table
        target = target.partition(gap[-1])[0]
    column = None if rest.startswith(" HTTP/") else _W3C_PARAMETERS.search(rest)
    # CloudFront, whose columns are parted by tabs, encodes the per cent signs once more.
    parameters = "" if not column else column[0].replace("%25", "%") if "\t" in gap else column[0]
    return Request.of(target, parameters), rest


def request_among(values: Iterable[str], parameters: str) -> Request | None:
    """From those fields of a JSON record whose names suggest a URL."""
    targets = [re.sub(r"^(GET|POST) | HTTP/[\d.]+$", "", value) for value in values]
    targets = sorted((each for each in targets if re.match(_TARGET, each)), key=lambda each: "?" not in each)
    return Request.of(targets[0], parameters) if targets else None
