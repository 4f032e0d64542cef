"""HTML in a text field. It is stored as it was written, and searched as its text."""

import html
import re
from collections.abc import Sequence

_INLINE = "a|b|i|u|em|strong|span|font|sub|sup|mark|small"  # tags that may stand inside a word
_BLOCK = r"p|br|div|[uo]l|li|h\d|table|img|meta|style|html|span|a"
_SIGNS = re.compile(rf"</({_INLINE})>|<({_BLOCK})( [^<>]*=| ?/?>)|&([a-z]{{2,8}}|#\w+);", re.I)
_UNSEEN = re.compile(rf"<(script|style)\b.*?(</\1>|$)|<!--.*?(-->|$)|</?({_INLINE})(\s[^<>]*)?>", re.I | re.DOTALL)
_TAG = re.compile(r"<[/!]?[a-z][a-z0-9:-]*+(\s[^<>]*|/)?>", re.I)
_SHARE = 0.2  # shops mix plain and formatted descriptions, while plain text seldom mentions a tag


def is_html(samples: Sequence[str]) -> bool:
    return sum(_SIGNS.search(sample) is not None for sample in samples) > _SHARE * len(samples)


def text_of(markup: str) -> str:
    """About what a cluster's `html_strip` leaves. The router and the embedded engine read this."""
    return " ".join(html.unescape(_TAG.sub(" ", _UNSEEN.sub("", markup))).split())
