"""A text that is searched for in a number, a date or a boolean, as happens when a clause names all fields."""

import math
import re
from typing import Any

from mico_os.generations.catalog import Field
from mico_os.generations.value_terms import number_in, number_term
from mico_os.records import Json
from mico_os.scoring.clauses.match import Options, term_query
from mico_os.scoring.context import Context
from mico_os.scoring.leaves import TermLocation
from mico_os.scoring.nodes import NOTHING, Node, Verbatim
from mico_os.scoring.tokens import NotCompiled

_NUMERIC_LOOK = re.compile(r"[\s\d+\-.eEdDfF]+|[+-]?(NaN|Infinity)")


def value_query(context: Context, field: Field, text: str, options: Options, clause: Json) -> Node:
    """A number, date or the like. Each match scores alike, so `clause` is sent as it is."""
    analysed = options.analyzer is not None
    if field.kind == "boolean":
        if options.lenient and (options.fuzziness is not None or not re.search("true|false", text, re.IGNORECASE)):
            return NOTHING
        if analysed or options.fuzziness is not None or text not in ("true", "false"):
            raise NotCompiled
        return term_query(context, context.fields.target(field), text)
    if field.options["type"] in ("keyword", "boolean"):  # not indexed
        return Verbatim(clause)
    if options.lenient and (options.fuzziness is not None or _cannot_be_value(field, text, analysed)):
        return NOTHING
    return Verbatim(clause, None if analysed else number_locations(context, field, text))


def _cannot_be_value(field: Field, text: str, analysed: bool) -> bool:
    kind = field.options["type"]
    if not re.search(r"\d|now|NaN|Infinity|:", text, re.IGNORECASE):
        return "format" not in field.options or "yy" in field.options["format"]
    if analysed or kind.startswith("ip"):
        return False
    if kind.startswith("date"):
        return "format" not in field.options and not re.match(r"[\d+-]|now", text)
    return not _NUMERIC_LOOK.fullmatch(text)


def number_locations(context: Context, field: Field, value: Any) -> Node:
    statistics, number = context.fields.statistics.fields.get(field.name), number_in(value)
    if field.kind != "number" or statistics is None or not math.isfinite(number):
        return Node()
    return TermLocation(statistics, statistics.stats_of(number_term(number)))
