"""A request's target: its path and query."""

import re
from urllib.parse import parse_qsl, unquote

_MAX_PLAIN_LENGTH = 4000  # by default, an engine refuses a request line of over 4,096 bytes
_PLAIN_PATH = re.compile("(/[^/]+)+/?")
_ODD = re.compile("[^!-~]|#|%(?![0-9a-fA-F]{2})")


class Target:
    """`raw` has one character for each byte that was sent, and is what the engine gets."""

    def __init__(self, raw: str) -> None:
        self.raw = raw
        self.path, _, self.query = raw.partition("?")
        self.parts = [unquote(part) for part in self.path.split("/") if part]
        self._pairs = parse_qsl(self.query.replace(";", "&"), keep_blank_values=True) if self.query else []

    @property
    def params(self) -> dict[str, str]:
        """A new dict each time."""
        return dict(self._pairs)

    @property
    def is_plain(self) -> bool:
        """Whether every engine takes it, and reads it as `parts` and `params` do."""
        if len(self.raw) > _MAX_PLAIN_LENGTH or _ODD.search(self.raw) or not _PLAIN_PATH.fullmatch(self.path):
            return False
        has_bad_utf_8 = "\ufffd" in unquote(self.query)
        return not has_bad_utf_8 and len(self.params) == len(self._pairs)
