"""`query_string`: Lucene's classic syntax. Wildcards, ranges and patterns score no terms, and are passed on."""

import re
from typing import Literal, NamedTuple, get_args

from mico_os.records import Json
from mico_os.scoring.clauses.multi_match import Weights, resolve_fields, tie_breaker_of
from mico_os.scoring.clauses.string_atoms import Atoms
from mico_os.scoring.context import Context
from mico_os.scoring.nodes import NOTHING, Bool, Boost, Node, weighted, with_min_should
from mico_os.scoring.tokens import NotCompiled

_START = r'(?:[^ \t\n\r\u3000+\-!():^\[\]"{}~*?\\/]|\\.)'
_INNER = rf"(?:{_START}|[+-])"
_LEXEMES = re.compile(
    rf"""(?P<space>[ \t\n\r\u3000]+)
    |(?P<bare>[+\-!](?=[ \t\n\r\u3000]))
    |(?P<sign>[+\-!():])
    |(?P<quoted>"(?:[^"\\]|\\.)*+")
    |(?P<boost>\^\d+(?:\.\d+)?)
    |(?P<tilde>~{_INNER}*+)
    |(?P<term>{_START}{_INNER}*+(?![*?]))
    |(?P<wild>(?:{_START}|[*?])(?:{_INNER}|[*?])*+)
    |(?P<pattern>/(?:\\/|[^/])*+/|[\[{{][^\]}}"]*+[\]}}])""",
    re.VERBOSE | re.DOTALL,
)
_OPERATORS = {"AND": "AND", "&&": "AND", "OR": "OR", "||": "OR", "NOT": "-", "!": "-"}
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_PREFIX = re.compile(rf"({_START}{_INNER}*+)\*")
_MOST_DEPTH = 50

Occur = Literal["must", "should", "must_not"]


class _Lexeme(NamedTuple):
    kind: str
    text: str


class _Scope(NamedTuple):
    written: str  # `field:` as the user wrote it, or nothing
    fields: Weights


def _lexemes(text: str) -> list[_Lexeme]:
    lexemes, at = [], 0
    while at < len(text):
        if not (found := _LEXEMES.match(text, at)):
            raise NotCompiled
        kind, at = str(found.lastgroup), found.end()
        if kind in ("sign", "term"):
            kind = _OPERATORS.get(found[0], found[0] if kind == "sign" else kind)
        if kind != "space":
            lexemes.append(_Lexeme(kind, found[0]))
    return [*lexemes, *[_Lexeme("end", "")] * 3]


def _unescaped(text: str) -> str:
    def character(found: re.Match[str]) -> str:
        if found[1] == "u" or found[1][:2].lower() == "ud":  # malformed, or perhaps half of a character
            raise NotCompiled
        return chr(int(found[1][1:], 16)) if len(found[1]) > 1 else found[1]

    return _ESCAPE.sub(character, text)


def query_string(context: Context, spec: Json) -> Node:
    parser = _Parser(context, spec)
    node = parser.query(_Scope("", parser.atoms.fields), 0) or NOTHING
    parser.take("end")
    factor = 1.0
    while isinstance(node, Boost):
        factor *= node.factor
        node = node.inner
    return weighted(with_min_should(node, spec.get("minimum_should_match")), factor)


class _Parser:
    def __init__(self, context: Context, spec: Json) -> None:
        if "fields" in spec and "default_field" in spec:
            raise NotCompiled
        self._context, self._spec, self._lexemes, self._at = context, spec, _lexemes(spec["query"]), 0
        self._kind = spec.get("type", "best_fields")
        self.atoms = Atoms(context, "query_string", spec, self._kind, spec.get("tie_breaker"))
        self._every = self.atoms.options.every

    def _ahead(self, steps: int = 0) -> str:
        return self._lexemes[self._at + steps].kind

    def _accept(self, *kinds: str) -> _Lexeme | None:
        return self.take(*kinds) if self._ahead() in kinds else None

    def take(self, *kinds: str) -> _Lexeme:
        if self._ahead() not in kinds:
            raise NotCompiled
        self._at += 1
        return self._lexemes[self._at - 1]

    def query(self, scope: _Scope, depth: int) -> Node | None:
        """AND and OR have no precedence: each only changes whether its two neighbours are required."""
        clauses: list[tuple[Occur, Node]] = []
        plain: Occur = "must" if self._every else "should"
        first, began = None, self._at
        while self._at == began or self._ahead() not in (")", "end"):
            is_first = self._at == began
            if self._ahead() == "term" and self._is_plain_word(1):
                node = self._words(scope)
                parts = [*node.must, *node.should] if type(node) is Bool else filter(None, [node])
                clauses += [(plain, part) for part in parts]
                first = node if is_first else first
                continue
            joint = None if is_first else self._accept("AND", "OR")
            sign = self._accept("+", "-")
            node = self._clause(scope, depth)
            if joint and clauses and clauses[-1][0] != "must_not" and (joint.kind == "AND" or self._every):
                clauses[-1] = ("must" if joint.kind == "AND" else "should", clauses[-1][1])
            occur = plain
            if sign and sign.kind == "-":
                occur = "must_not"
            elif joint and (joint.kind == "AND" or self._every):
                occur = "must" if joint.kind == "AND" else "should"
            elif sign:
                occur = "must"
            clauses += [(occur, node)] if node else []
            first = node if is_first and not sign else first
        if len(clauses) < 2 and (first or not clauses):
            return first
        must, should, must_not = ([node for own, node in clauses if own == occur] for occur in get_args(Occur))
        return Bool(must, should, must_not)

    def _is_plain_word(self, steps: int) -> bool:
        following = self._lexemes[self._at + steps + 1]
        bound = following.kind in (":", "tilde", "boost", "AND", "OR") or following.text == "*"
        return self._ahead(steps) == "term" and not bound

    def _words(self, scope: _Scope) -> Node | None:
        """Words with no operator between them are analysed together, so that synonyms and shingles can span them."""
        words = [self.take("term").text]
        while self._is_plain_word(0):
            words.append(self.take("term").text)
        text = _unescaped(" ".join(words))
        if text[0] in "<>" or scope.written == "_exists_:":
            raise NotCompiled
        return self.atoms.words(scope.fields, text)

    def _clause(self, scope: _Scope, depth: int) -> Node | None:
        with self._context.excluding(self._lexemes[self._at - 1].kind == "-"):
            if self._ahead(1) == ":":
                name = self.take("term").text
                self.take(":")
                scope = _Scope(f"{name}:", resolve_fields(self._context, [_unescaped(name)]))
            if not self._accept("("):
                return self._atom(scope)
            if depth >= _MOST_DEPTH:
                raise NotCompiled
            node = self.query(scope, depth + 1)
            self.take(")")
            return self._boosted(node, self._accept("boost"))

    def _atom(self, scope: _Scope) -> Node | None:
        atom = self.take("term", "bare", "quoted", "wild", "pattern")
        boost, tilde = self._accept("boost"), self._accept("tilde")
        boost = boost or self._accept("boost")
        node: Node | None
        if atom.kind in ("wild", "pattern") or scope.written == "_exists_:" or _unescaped(atom.text)[0] in "<>":
            if tilde:
                raise NotCompiled
            prefix = _PREFIX.fullmatch(atom.text) if atom.kind == "wild" else None
            node = self.atoms.verbatim(scope.fields, scope.written + atom.text, prefix and _unescaped(prefix[1]))
        elif atom.kind == "quoted":
            slop = int(float(tilde.text[1:])) if tilde else int(self._spec.get("phrase_slop", 0))
            node = self.atoms.phrase(scope.fields, _unescaped(atom.text[1:-1]), slop)
        elif tilde:
            fuzziness = tilde.text[1:] or self._spec.get("fuzziness", "AUTO")
            tie = tie_breaker_of(self._kind, self._spec.get("tie_breaker"))
            node = self.atoms.fuzzy(scope.fields, _unescaped(atom.text), fuzziness, tie)
        else:
            node = self.atoms.words(scope.fields, _unescaped(atom.text))
        return self._boosted(node, boost)

    @staticmethod
    def _boosted(node: Node | None, boost: _Lexeme | None) -> Node | None:
        return Boost(node, float(boost.text[1:])) if node and boost else node
