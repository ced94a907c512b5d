"""The tokeniser for formulas and filters, and errors that point at a place in their text."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..errors import PointedError
from ..report.layout import printable

MAX_CHARACTERS, MAX_DEPTH = 200_000, 100
"""These limits keep any text from taking long to parse, or from overflowing the stack."""
_MAX_QUOTED = 40
"""An error quotes this many characters on each side of the fault."""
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


class ParseError(Exception):
    """An error in a text. Its arguments are the position and what is wrong there.

    `pointing_at_errors` turns it into an error for the user.
    """


class Token(NamedTuple):
    """A number, name, quoted name, text or sign, and its position `at` in the source text."""

    kind: str
    text: str
    at: int


@contextlib.contextmanager
def pointing_at_errors(what: str, text: str) -> Iterator[None]:
    """Turn a `ParseError` in the block into an error that quotes `text` and points at the place.

    `what` names the text in the message, such as "the formula".
    """
    try:
        yield
    except ParseError as fault:
        at, problem = fault.args
        before, after = (
            printable(re.sub(r"\s", " ", part))
            for part in (text[max(0, at - _MAX_QUOTED) : at], text[at : at + _MAX_QUOTED])
        )
        raise PointedError(
            f"In {what}, at character {at + 1}: " + problem + f"\n  {before}{after}\n  "
            f"{' ' * len(before)}^"
        ) from None


def suggest_word(word: str, known: Iterable[str], things: str) -> str:
    """Return a sentence that suggests the closest of the `known` words, or else lists them all."""
    known = list(known)
    if close := difflib.get_close_matches(word[:_MAX_QUOTED].lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"The {things} are {', '.join(known)}."


class Tokens:
    """The tokens of a text, which a parser consumes from left to right."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_CHARACTERS:
            raise ParseError(MAX_CHARACTERS, f"it may have at most {MAX_CHARACTERS:,} characters.")
        tokens, at = [], 0
        while at < len(text):
            if not (match := _TOKEN.match(text, at)):
                advice = _ADVICE.get(text[at], "Put a name that holds it in `backticks`.")
                raise ParseError(at, f"{text[at]!r} cannot be used here. {advice}")
            if match.lastgroup != "space":
                tokens.append(Token(str(match.lastgroup), match[0], at))
            at = match.end()
        self._ahead = [Token("end", "", at), *reversed(tokens)]  # a stack, with the next on top
        self._depth = 0

    @property
    def next(self) -> Token:
        """The next token, which is not consumed."""
        return self._ahead[-1]

    @property
    def word(self) -> str:
        """The next token's text in lower case if it is a sign or a name, and otherwise ""."""
        return self.next.text.lower() if self.next.kind in ("sign", "name") else ""

    def take(self) -> Token:
        """Consume and return the next token. At the end, keep returning the end token."""
        return self._ahead.pop() if len(self._ahead) > 1 else self.next

    def accept(self, *words: str) -> Token | None:
        """Consume and return the next token if it is one of `words`."""
        return self.take() if self.word in words else None

    def expect(self, word: str) -> None:
        """Consume the next token, which must be `word`."""
        if not self.accept(word):
            raise self.unexpected(repr(word))

    def is_keyword_argument(self) -> bool:
        """Return whether the next two tokens are a name and "="."""
        return self.next.kind == "name" and self._ahead[-2].text == "="

    def unexpected(self, wanted: str, advice: str = "") -> ParseError:
        """Return an error which says that the next token is not what was `wanted`."""
        found = repr(self.next.text[:_MAX_QUOTED]) if self.next.text else "the end"
        return ParseError(self.next.at, f"expected {wanted}, but found {found}. {advice}".rstrip())

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Count the block as one more level of nesting, and refuse too many levels."""
        self._depth += 1
        require_shallow(self._depth, self.next.at)
        yield
        self._depth -= 1


def require_shallow(depth: int, at: int) -> None:
    """Refuse nesting that is deeper than `MAX_DEPTH`."""
    if depth > MAX_DEPTH:
        raise ParseError(at, f"operations are nested more than {MAX_DEPTH} deep. Simplify them.")
