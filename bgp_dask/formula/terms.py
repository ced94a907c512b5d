"""The parser for formulas, whose operators work on sets of terms as formulaic's do."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from .syntax import Node, column, column_or_call, expression, parse_expression
from .tokens import ParseError, Tokens

MAX_TERMS, MAX_FACTORS_IN_A_TERM = 20_000, 10
_MAX_PRODUCTS = 500_000
"""Expanding a formula may multiply this many pairs of terms, which bounds the time it takes."""
Term = tuple[Node, ...]
"""A term is the product of these factors. The intercept has none."""
_Terms = dict[frozenset[str], Term]
"""An ordered set of terms. Each is keyed by its factors' texts, so a:b and b:a are one term."""
_INTERCEPT: _Terms = {frozenset(): ()}


@dataclass(frozen=True, eq=False)
class Grouping:
    """A column, or a combination such as a^b, whose levels are absorbed or clustered by."""

    parts: tuple[Node, ...]

    @property
    def name(self) -> str:
        return "^".join(part.text for part in self.parts)


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula: response ~ terms | effects."""

    response: Node
    terms: tuple[Term, ...]
    """The terms other than the intercept, ordered by their numbers of factors."""
    intercept: bool
    effects: tuple[Grouping, ...]
    has_dot: bool
    """Whether the formula uses ".", which stands for all the other columns."""


def parse_formula(text: str, others: Sequence[str] | None = None) -> Formula:
    """Parse a formula. `others` are the columns that "." stands for, or None if not yet known."""
    tokens = Tokens(text)
    if tokens.word == "~":
        raise tokens.unexpected("a response, as in y ~ x")
    response = _factor(tokens)
    if not tokens.accept("~"):
        raise tokens.unexpected("'~'", "A formula has one response, as in y ~ x or I(a - b) ~ x.")
    parser = _Parser(tokens, others)
    terms = parser.sum(_INTERCEPT)
    effects: dict[frozenset[str], Grouping] = {}
    separator = tokens.accept("|")
    while separator:
        grouping = _grouping(tokens)
        effects.setdefault(frozenset(part.text for part in grouping.parts), grouping)
        separator = tokens.accept("+")
    if tokens.next.kind != "end":
        advice = {
            "|": "Instrumental variables are not supported.",
            ":": "Combine absorbed effects as a^b.",
            "[": "Varying slopes are not supported: use x:C(a).",
        }.get(tokens.word, "Put arithmetic in I(), and an odd name in `backticks`.")
        raise tokens.unexpected("'+' or the end", advice)
    ordered = tuple(sorted(filter(None, terms.values()), key=len))
    return Formula(response, ordered, frozenset() in terms, (*effects.values(),), parser.has_dot)


def parse_grouping(text: str, names: Sequence[str], advice: str) -> Grouping:
    """Parse a grouping such as a^b. A text that is one of the columns' `names` is that column.

    `advice` goes into the error for a text that goes on after the grouping.
    """
    if text in names:
        return Grouping((column(text),))
    tokens = Tokens(text)
    grouping = _grouping(tokens)
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end", advice)
    return grouping


def parse_column(text: str, names: Sequence[str]) -> Node:
    """Parse an expression. A text that is one of the columns' `names` is that column."""
    return column(text) if text in names else parse_expression(text)


def _grouping(tokens: Tokens) -> Grouping:
    parts = [_factor(tokens)]
    while tokens.accept("^"):
        parts.append(_factor(tokens))
    return Grouping(tuple({part.text: part for part in parts}.values()))


def _factor(tokens: Tokens) -> Node:
    if tokens.accept("{"):
        node = expression(tokens)
        tokens.expect("}")
        return node
    if tokens.next.kind not in ("name", "quoted"):
        advice = "Put arithmetic in I(), as in I(2 * x)." if tokens.next.kind == "number" else ""
        raise tokens.unexpected("a column or a function", advice)
    token = tokens.take()
    node = column_or_call(tokens, token)
    return replace(node, text=node.name) if token.kind == "quoted" else node


class _Parser:
    """A recursive-descent parser that expands a formula's right-hand side into a set of terms."""

    def __init__(self, tokens: Tokens, others: Sequence[str] | None) -> None:
        self._tokens, self._others = tokens, others
        self._products = 0
        self.has_dot = False

    def sum(self, start: _Terms) -> _Terms:
        """Parse terms joined by + and -, which add them to `start` or remove them from it."""
        tokens, terms = self._tokens, dict(start)
        with tokens.nested():
            sign = tokens.accept("+", "-")
            while True:
                adding = not sign or sign.text == "+"
                while sign := tokens.accept("+", "-"):
                    adding ^= sign.text == "-"
                if tokens.next.text == "0":  # + 0 means - 1, and - 0 means + 1
                    adding, some = not adding, _INTERCEPT
                    tokens.take()
                else:
                    some = self._crossing()
                for key, term in some.items():
                    if adding:
                        terms.setdefault(key, term)
                    else:
                        terms.pop(key, None)
                self._require_few(terms)
                if not (sign := tokens.accept("+", "-")):
                    return terms

    def _crossing(self) -> _Terms:
        """Parse a * b, which means a + b + a:b, and a / b, which means a + a:b."""
        terms = self._interaction()
        while sign := self._tokens.accept("*", "/"):
            other = self._interaction()
            if sign.text == "*":
                terms = _union(terms, other, self._times(terms, other))
            else:
                whole = _term_set([tuple(itertools.chain(*terms.values()))])
                terms = _union(terms, self._times(whole, other))
        return terms

    def _interaction(self) -> _Terms:
        terms = self._power()
        while self._tokens.accept(":"):
            terms = self._times(terms, self._power())
        return terms

    def _power(self) -> _Terms:
        tokens, base = self._tokens, self._atom()
        if not (sign := tokens.accept("**", "^")):
            return base
        power = tokens.take().text
        if len(base) == 1 and (only := next(iter(base.values()))) and not self._has_unexpanded_dot:
            name = only[0].text
            raise ParseError(
                sign.at,
                f"a formula reads {name}{sign.text}{power} as just {name}. For the power, write "
                f"I({name}**{power}); for an interaction, use a colon.",
            )
        if power not in map(str, range(1, MAX_FACTORS_IN_A_TERM + 1)):
            raise ParseError(sign.at, f"the order must be from 1 to {MAX_FACTORS_IN_A_TERM}.")
        terms = base
        for _ in range(int(power) - 1):
            terms = self._times(terms, base)
        return terms

    @property
    def _has_unexpanded_dot(self) -> bool:
        """Whether a "." was met whose columns are not yet known."""
        return self.has_dot and self._others is None

    def _atom(self) -> _Terms:
        tokens = self._tokens
        if tokens.accept("("):
            terms = self.sum({})
            tokens.expect(")")
            return terms
        if dot := tokens.accept("."):
            self.has_dot = True
            return self._require_few(
                _term_set((column(name, dot.at),) for name in self._others or ())
            )
        if tokens.next.text == "1":
            tokens.take()
            return _INTERCEPT
        return _term_set([(_factor(tokens),)])

    def _times(self, left: _Terms, right: _Terms) -> _Terms:
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            raise self._too_many()
        terms = _term_set(a + b for a, b in itertools.product(left.values(), right.values()))
        if max(map(len, terms), default=0) > MAX_FACTORS_IN_A_TERM:
            problem = f"a term may multiply at most {MAX_FACTORS_IN_A_TERM} factors."
            raise ParseError(self._tokens.next.at, problem)
        return self._require_few(terms)

    def _require_few(self, terms: _Terms) -> _Terms:
        if len(terms) > MAX_TERMS + 1:  # the intercept is not counted
            raise self._too_many()
        return terms

    def _too_many(self) -> ParseError:
        return ParseError(self._tokens.next.at, f"it may expand to at most {MAX_TERMS:,} terms.")


def _term_set(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        factors = {factor.text: factor for factor in term}
        found.setdefault(frozenset(factors), tuple(factors.values()))
    return found


def _union(*sets: _Terms) -> _Terms:
    return _term_set(term for terms in sets for term in terms.values())


CodedTerm = tuple[tuple[str, bool], ...]
"""The factors of one block of columns: each one's text, and whether its baseline is left out."""


def full_rank_coding(
    terms: Iterable[Term], intercept: bool, spans_constant: Callable[[str], bool]
) -> list[CodedTerm]:
    """Code each term with only the columns that earlier terms do not span, by patsy's rule.

    `spans_constant` says whether a factor's columns span the constant, as a category's dummies do.
    Such a factor is split into the constant and its contrasts, so a term expands into a sum of
    pieces. The pieces that an earlier term had are dropped.
    """
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()} if intercept else set()
    coded: list[CodedTerm] = []
    for term in terms:
        # As in a CodedTerm, (text, True) is a factor's contrasts. An empty choice is the constant.
        choices = [
            [[(f.text, True)], []] if spans_constant(f.text) else [[(f.text, False)]] for f in term
        ]
        pieces = [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]
        pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        coded += _merge_pieces(pieces)
    return coded


def _merge_pieces(pieces: list[CodedTerm]) -> list[CodedTerm]:
    """Merge each pair of pieces P and P × (a category's contrasts) into P × (all its dummies)."""
    merged: list[CodedTerm] = []
    for piece in sorted(pieces, key=len):
        for other in merged:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple(
                    (text, is_reduced and (text, is_reduced) not in extra)
                    for text, is_reduced in piece
                )
                merged = _merge_pieces([*(each for each in merged if each != other), whole])
                break
        else:
            merged.append(piece)
    return merged
