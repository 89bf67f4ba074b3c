"""From text to statements made of tokens. Anything outside this small alphabet is refused."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from tiltcore._errors import InputError

MAX_CHARACTERS = 100_000
RELATIONS = ("=", ">=", "<=")

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\ufeff|\u200b|\#[^\n]*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w\u0300-\u036f]*)
      | (?P<quoted>`[^`\n]+`)
      | (?P<sign>\*\*|:=|==|>=|<=|[-+*/^(),=<>;\n−×·≥≤])""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "==": "=", "−": "-", "×": "*", "·": "*", "≥": ">=", "≤": "<="}


class Token(NamedTuple):
    kind: str  # "number", "name", "quoted", "end", or the sign itself
    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class Statement:
    source: str
    tokens: tuple[Token, ...]

    @property
    def text(self) -> str:
        """The statement on one line, without comments."""
        pairs = zip(self.tokens, (self.tokens[0], *self.tokens), strict=False)
        return "".join(" " * (token.start > last.stop) + self.source[token.start : token.stop] for token, last in pairs)


def error_at(source: str, position: int, message: str) -> InputError:
    """An error that shows the line, with a caret under the position."""
    start = max(source.rfind("\n", 0, position) + 1, position - 60)
    line = source[start : position + 40].partition("\n")[0].replace("\t", " ")
    return InputError(f"{message}\n    {line}\n    {' ' * (position - start)}^")


def statements(source: str) -> list[Statement]:
    """Split at semicolons, and at line ends that leave nothing unfinished."""
    groups: list[list[Token]] = [[]]
    depth, new_line = 0, False
    for token in _tokens(source):
        if token.kind == "\n":
            new_line = True
            continue
        current = groups[-1]
        finished = bool(current) and depth == 0 and current[-1].kind in ("number", "name", "quoted", ")")
        if token.kind == ";" or (new_line and finished and token.kind not in ("+", "*", "/", "^", ":=", *RELATIONS)):
            groups.append([])
        if token.kind != ";":
            groups[-1].append(token)
        depth += (token.kind == "(") - (token.kind == ")")
        new_line = False
    found = [Statement(source, tuple(group)) for group in groups if group]
    for before, after in zip(found, found[1:], strict=False):  # noqa: RUF007
        _refuse_ambiguous_minus(before, after)
    return found


def _refuse_ambiguous_minus(before: Statement, after: Statement) -> None:
    first = after.tokens[0]
    if first.kind != "-" or ";" in after.source[before.tokens[-1].stop : first.start]:
        return
    if not all(any(token.kind in (":=", *RELATIONS) for token in part.tokens) for part in (before, after)):
        raise error_at(
            after.source,
            first.start,
            "This line could continue the last equation or start another. End the line above with - or with ;",
        )


def _tokens(source: str) -> list[Token]:
    if len(source) > MAX_CHARACTERS:
        raise InputError(f"The equations hold {len(source):,} characters, and the limit is {MAX_CHARACTERS:,}.")
    found, position = [], 0
    while position < len(source):
        match = _TOKEN.match(source, position)
        if match is None:
            raise error_at(
                source,
                position,
                f"{source[position]!r} has no meaning in an equation, which is not Python code. Write leads and lags "
                "as x(+1) and x(-1), and put a name with unusual characters between backticks.",
            )
        kind, text = str(match.lastgroup), match.group()
        if kind == "sign":
            kind = text = _SPELLINGS.get(text, text)
        if kind != "space":
            found.append(Token(kind, text[1:-1] if kind == "quoted" else text, position, match.end()))
        position = match.end()
    return found
