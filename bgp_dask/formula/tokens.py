"""The words of formulas and filters, and errors that point at one."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import PointedError
from ..report.layout import printable

MAX_CHARACTERS, MAX_DEPTH = 200_000, 100
_SHOWN = 40
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:_[0-9]+)*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d][\w.]*)
    |(?P<quoted>`[^`]+`)
    |(?P<text>'(?:[^'\\]|\\.|'')*+'|"(?:[^"\\]|\\.)*+")
    |(?P<sign>\*\*|//|[<>=!]=|<>|[-+*/%^:~|&<>=(),.\[\]{}])
    |(?P<space>\s+)""",
    re.VERBOSE | re.DOTALL,
)
_ADVICE = {
    "!": "Write not, or !=.",
    **dict.fromkeys("'\"`", "It is never closed, or holds nothing."),
    **dict.fromkeys("‘’“”", "Use straight quotes."),
}


class Fault(Exception):
    """A position in a text, and what is wrong there. `located` makes it an error for the user."""


class Token(NamedTuple):
    kind: str
    text: str
    at: int


@contextlib.contextmanager
def located(what: str, text: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        at, problem = fault.args
        before, after = (
            printable(re.sub(r"\s", " ", part))
            for part in (text[max(0, at - _SHOWN) : at], text[at : at + _SHOWN])
        )
        raise PointedError(
            f"In {what}, at character {at + 1}: {problem}\n  {before}{after}\n  "
            f"{' ' * len(before)}^"
        ) from None


def nearest(word: str, known: Iterable[str], things: str) -> str:
    known = list(known)
    if close := difflib.get_close_matches(word[:_SHOWN].lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"The {things} are {', '.join(known)}."


class Tokens:
    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise Fault(MAX_CHARACTERS, f"it may have at most {MAX_CHARACTERS:,} characters.")
        tokens, at = [], 0
        while at < len(text):
            if not (match := _TOKEN.match(text, at)):
                advice = _ADVICE.get(text[at], "Put a name that holds it in `backticks`.")
                raise Fault(at, f"{text[at]!r} cannot be used here. {advice}")
            if match.lastgroup != "space":
                tokens.append(Token(str(match.lastgroup), match[0], at))
            at = match.end()
        self._ahead, self._depth = [Token("end", "", at), *reversed(tokens)], 0

    @property
    def next(self) -> Token:
        return self._ahead[-1]

    @property
    def word(self) -> str:
        """The next sign, or the next name in lower case."""
        return self.next.text.lower() if self.next.kind in ("sign", "name") else ""

    def take(self) -> Token:
        return self._ahead.pop() if len(self._ahead) > 1 else self.next

    def accept(self, *words: str) -> Token | None:
        return self.take() if self.word in words else None

    def expect(self, word: str) -> None:
        if not self.accept(word):
            raise self.unexpected(repr(word))

    def is_keyword_argument(self) -> bool:
        return self.next.kind == "name" and self._ahead[-2].text == "="

    def unexpected(self, wanted: str, advice: str = "") -> Fault:
        found = repr(self.next.text[:_SHOWN]) if self.next.text else "the end"
        return Fault(self.next.at, f"expected {wanted}, but found {found}. {advice}".rstrip())

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        self._depth += 1
        require_shallow(self._depth, self.next.at)
        yield
        self._depth -= 1


def require_shallow(depth: int, at: int) -> None:
    if depth > MAX_DEPTH:
        raise Fault(at, f"operations are nested more than {MAX_DEPTH} deep. Simplify them.")
