"""HTML in a text field. The field is stored as its text, and the original beside it."""

import html
import re
from collections.abc import Sequence

from mico_os.inputs.options import Layout
from mico_os.inputs.values import change_at, lookup
from mico_os.records import Json

_INLINE = "a|b|i|u|em|strong|span|font|sub|sup|mark|small"  # tags that may stand inside a word
_BLOCK = r"p|br|div|[uo]l|li|h\d|table|img|meta|style|html|span|a"
_SIGNS = re.compile(rf"</({_INLINE})>|<({_BLOCK})( [^<>]*=| ?/?>)|&([a-z]{{2,8}}|#\w+);", re.I)
_UNSEEN = re.compile(rf"<(script|style)\b.*?(</\1>|$)|<!--.*?(-->|$)|</?({_INLINE})(\s[^<>]*)?>", re.I | re.DOTALL)
_TAG = re.compile(r"<[/!]?[a-z][a-z0-9:-]*+(\s[^<>]*|/)?>", re.I)
_SHARE = 0.2  # shops mix plain and formatted descriptions, while plain text seldom mentions a tag


def is_html(samples: Sequence[str]) -> bool:
    return sum(_SIGNS.search(sample) is not None for sample in samples) > _SHARE * len(samples)


def original_of(path: str) -> str:
    return path.replace(".", "_") + "_markup"


def stripped_in(index: Layout) -> list[str]:
    """The fields whose HTML the index's build took out, and so its writes must too."""
    return [name for name, _ in index.text_fields if original_of(name) in index.field_types and not index.as_written]


def _text_of(markup: str) -> str:
    return " ".join(html.unescape(_TAG.sub(" ", _UNSEEN.sub("", markup))).split())


def strip_markup(rows: list[Json], paths: Sequence[str]) -> list[Json]:
    """A row that has its original already was read back from the index, and is left alone."""
    for path in paths:
        for row in rows:
            if original_of(path) not in row and (value := lookup(row, path)) is not None:
                row[original_of(path)] = value
                change_at(row, path, _text_of)
    return rows
