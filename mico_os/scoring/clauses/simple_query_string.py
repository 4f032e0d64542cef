"""`simple_query_string`, which has no syntax errors: what it cannot pair up, it passes over."""

import re

from mico_os.records import Json
from mico_os.scoring.clauses.string_atoms import Atoms
from mico_os.scoring.context import Context
from mico_os.scoring.nodes import NOTHING, Bool, Everything, Node, all_or_any, with_min_should
from mico_os.scoring.tokens import NotCompiled

# Each flag, with the characters that it makes special.
_FLAGS = {"AND": "+", "OR": "|", "NOT": "-", "PHRASE": '"', "PRECEDENCE": "()", "ESCAPE": "\\", "WHITESPACE": " \t\n\r"}
_FLAGS |= {"PREFIX": "*", "FUZZY": "", "NEAR": "", "SLOP": ""}
_MOST_BRACKETS = 100  # each one that is never closed costs a pass over the text


def simple_query_string(context: Context, spec: Json) -> Node:
    text = spec["query"]
    if text.count("(") > _MOST_BRACKETS or "\uffff" in text:
        raise NotCompiled
    node = Everything() if text.strip() == "*" else _Parser(context, spec).query(text) or NOTHING
    return with_min_should(node, spec.get("minimum_should_match"))


class _Parser:
    def __init__(self, context: Context, spec: Json) -> None:
        self._context, self._atoms = context, Atoms(context, "simple_query_string", spec, "most_fields", None)
        named = set(str(spec.get("flags", "ALL")).upper().split("|"))
        self._flags = set(_FLAGS) if named in ({"ALL"}, {"-1"}) else named - {"NONE"}
        self._special = "".join(_FLAGS[flag] for flag in self._flags)
        self._escapes = "ESCAPE" in self._flags
        enders = re.escape("".join(each for each in self._special if each not in "-\\*")) + "\uffff"
        self._number = re.compile(f"~([^{enders}]*)")
        self._word = self._run(enders, enders + "~" * ("FUZZY" in self._flags))
        self._quoted = self._run('"', '"')

    def _run(self, first: str, rest: str) -> re.Pattern[str]:
        if self._escapes:
            return re.compile(rf"(?:(?:\\.?|[^{first}])(?:\\.?|[^{rest}])*+)?", re.DOTALL)
        return re.compile(f"(?:[^{first}][^{rest}]*+)?")

    def _unescaped(self, text: str) -> str:
        return re.sub(r"\\(.?)", r"\1", text, flags=re.DOTALL) if self._escapes else text

    def query(self, text: str) -> Node | None:
        """Operators bind from left to right: when the operator changes, all before it becomes one clause."""
        parts: list[Node] = []
        joined_by = pending = None  # whether by AND
        at = negations = 0
        while at < len(text):
            character = text[at] if text[at] in self._special else ""
            if character == "-":
                at, negations = at + 1, negations + 1
                continue
            negated, negations = negations % 2 == 1, 0
            if character in ("+", "|") and pending is None and parts:
                pending = character == "+"
            if character and character in "+|) \t\n\r":
                at += 1
                continue
            is_empty = text.startswith("()", at) or (text.startswith('""', at) and not self._has_slop(text, at + 2))
            if character and is_empty:
                at, pending = at + 2, None
                continue
            with self._context.excluding(negated):
                node, at = self._group(text, at) if character == "(" else self._atom(text, at, character == '"')
            if node is None:
                continue
            if negated:
                node = Bool(should=[Everything()], must_not=[node])
            if parts:
                every = self._atoms.options.every if pending is None else pending
                if len(parts) > 1 and every != joined_by:
                    parts = [all_or_any(parts, bool(joined_by))]
                joined_by = every
            parts.append(node)
            pending = None
        return all_or_any(parts, bool(joined_by)) if len(parts) > 1 else parts[0] if parts else None

    def _ends_in_star(self, written: str) -> bool:
        return (re.sub(r"\\.?", "x", written, flags=re.DOTALL) if self._escapes else written).endswith("*")

    def _has_slop(self, text: str, at: int) -> bool:
        return text[at : at + 1] == "~" and not self._flags.isdisjoint(("NEAR", "SLOP"))

    def _group(self, text: str, start: int) -> tuple[Node | None, int]:
        opened = 0
        for found in re.compile(r"\\.|[()]" if self._escapes else "[()]", re.DOTALL).finditer(text, start):
            opened += {"(": 1, ")": -1}.get(found[0], 0)
            if not opened:
                return self.query(text[start + 1 : found.start()]), found.end()
        return None, start + 1

    def _after_tilde(self, text: str, at: int) -> tuple[int, int]:
        found = self._number.match(text, at)
        assert found
        return int(found[1]) if found[1].isascii() and found[1].isdecimal() else 0 if found[1] else 2, found.end()

    def _atom(self, text: str, start: int, quoted: bool) -> tuple[Node | None, int]:
        atoms, found = self._atoms, (self._quoted if quoted else self._word).match(text, start + quoted)
        assert found
        written, end = found[0], found.end()
        plain = self._unescaped(written)
        if quoted:
            if end == len(text):
                return None, start + 1
            slop = 0
            if self._has_slop(text, end + 1):
                # The character after the number is swallowed, whatever it is.
                slop, end = self._after_tilde(text, end + 1) if end + 2 < len(text) else (0, end + 1)
            return atoms.phrase(atoms.fields, plain, slop), end + 1
        if not plain:
            return None, end
        if text[end : end + 1] == "~":
            edits, end = self._after_tilde(text, end)
            if edits:
                return atoms.fuzzy(atoms.fields, plain, min(edits, 2), 1.0), end
        elif "PREFIX" in self._flags and len(plain) > 1 and self._ends_in_star(written):
            return atoms.verbatim(atoms.fields, written, plain[:-1]), end
        return atoms.words(atoms.fields, plain), end
