"""A formula's own operators, which work on sets of terms as formulaic's do."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from .syntax import Node, column, expression, named, parse_expression
from .tokens import Fault, Tokens

MAX_TERMS, MAX_FACTORS_IN_A_TERM = 20_000, 10
_MAX_PRODUCTS = 500_000
Term = tuple[Node, ...]
"""Factors that are multiplied. The intercept has none."""
_Terms = dict[frozenset[str], Term]
_ONE: _Terms = {frozenset(): ()}


@dataclass(frozen=True, eq=False)
class Grouping:
    """What is absorbed or clustered by: a column, or a combination such as a^b."""

    parts: tuple[Node, ...]

    @property
    def name(self) -> str:
        return "^".join(part.text for part in self.parts)


@dataclass(frozen=True, eq=False)
class Formula:
    response: Node
    terms: tuple[Term, ...]
    """Without the intercept, and by their numbers of factors."""
    intercept: bool
    effects: tuple[Grouping, ...]
    has_dot: bool


def parse_formula(text: str, others: Sequence[str] | None = None) -> Formula:
    """`others` are the columns that . stands for, once they are known."""
    tokens = Tokens(text)
    if tokens.word == "~":
        raise tokens.unexpected("a response, as in y ~ x")
    response = _factor(tokens)
    if not tokens.accept("~"):
        raise tokens.unexpected("'~'", "A formula has one response, as in y ~ x or I(a - b) ~ x.")
    parser = _Parser(tokens, others)
    terms = parser.sum(_ONE)
    effects: dict[frozenset[str], Grouping] = {}
    for_effects = tokens.accept("|")
    while for_effects:
        grouping = _grouping(tokens)
        effects.setdefault(frozenset(part.text for part in grouping.parts), grouping)
        for_effects = tokens.accept("+")
    if tokens.next.kind != "end":
        advice = {
            "|": "Instrumental variables are not supported.",
            ":": "Combine absorbed effects as a^b.",
            "[": "Varying slopes are not supported: use x:C(a).",
        }.get(tokens.word, "Put arithmetic in I(), and an odd name in `backticks`.")
        raise tokens.unexpected("'+' or the end", advice)
    ordered = tuple(sorted(filter(None, terms.values()), key=len))
    return Formula(response, ordered, frozenset() in terms, (*effects.values(),), parser.has_dot)


def parse_grouping(text: str, names: Sequence[str]) -> Grouping:
    if text in names:
        return Grouping((column(text),))
    grouping = _grouping(tokens := Tokens(text))
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end", "To cluster two ways, give a list of two names.")
    return grouping


def parse_column(text: str, names: Sequence[str]) -> Node:
    """A column's name, however odd, or else an expression."""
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
        advice = "Put arithmetic in I(), as in I(2 * x)." * (tokens.next.kind == "number")
        raise tokens.unexpected("a column or a function", advice)
    token = tokens.take()
    node = named(tokens, token)
    return replace(node, text=node.name) if token.kind == "quoted" else node


class _Parser:
    def __init__(self, tokens: Tokens, others: Sequence[str] | None) -> None:
        self._tokens, self._others, self._products, self.has_dot = tokens, others, 0, False

    def sum(self, start: _Terms) -> _Terms:
        tokens, terms = self._tokens, dict(start)
        with tokens.deeper():
            sign = tokens.accept("+", "-")
            while True:
                adding = not sign or sign.text == "+"
                while sign := tokens.accept("+", "-"):
                    adding ^= sign.text == "-"
                if tokens.next.text == "0":
                    adding, some = not adding, _ONE
                    tokens.take()
                else:
                    some = self._crossed()
                for key, term in some.items():
                    terms.setdefault(key, term) if adding else terms.pop(key, None)
                self._require_few(terms)
                if not (sign := tokens.accept("+", "-")):
                    return terms

    def _crossed(self) -> _Terms:
        terms = self._interacted()
        while sign := self._tokens.accept("*", "/"):
            other = self._interacted()
            if sign.text == "*":
                terms = _joined(terms, other, self._times(terms, other))
            else:
                whole = _of([tuple(itertools.chain(*terms.values()))])
                terms = _joined(terms, self._times(whole, other))
        return terms

    def _interacted(self) -> _Terms:
        terms = self._raised()
        while self._tokens.accept(":"):
            terms = self._times(terms, self._raised())
        return terms

    def _raised(self) -> _Terms:
        tokens, base = self._tokens, self._atom()
        if not (sign := tokens.accept("**", "^")):
            return base
        power = tokens.take().text
        if len(base) == 1 and (only := next(iter(base.values()))) and not self._is_vague:
            name = only[0].text
            raise Fault(
                sign.at,
                f"a formula reads {name}{sign.text}{power} as just {name}. For the power, write "
                f"I({name}**{power}); for an interaction, use a colon.",
            )
        if power not in map(str, range(1, MAX_FACTORS_IN_A_TERM + 1)):
            raise Fault(sign.at, f"the order must be from 1 to {MAX_FACTORS_IN_A_TERM}.")
        terms = base
        for _ in range(int(power) - 1):
            terms = self._times(terms, base)
        return terms

    @property
    def _is_vague(self) -> bool:
        return self.has_dot and self._others is None

    def _atom(self) -> _Terms:
        tokens = self._tokens
        if tokens.accept("("):
            terms = self.sum({})
            tokens.expect(")")
            return terms
        if dot := tokens.accept("."):
            self.has_dot = True
            return self._require_few(_of((column(name, dot.at),) for name in self._others or ()))
        if tokens.next.text == "1":
            tokens.take()
            return _ONE
        return _of([(_factor(tokens),)])

    def _times(self, left: _Terms, right: _Terms) -> _Terms:
        self._products += len(left) * len(right)
        if self._products > _MAX_PRODUCTS:
            raise self._too_many()
        terms = _of(a + b for a, b in itertools.product(left.values(), right.values()))
        if max(map(len, terms), default=0) > MAX_FACTORS_IN_A_TERM:
            problem = f"a term may multiply at most {MAX_FACTORS_IN_A_TERM} factors."
            raise Fault(self._tokens.next.at, problem)
        return self._require_few(terms)

    def _require_few(self, terms: _Terms) -> _Terms:
        if len(terms) > MAX_TERMS + 1:
            raise self._too_many()
        return terms

    def _too_many(self) -> Fault:
        return Fault(self._tokens.next.at, f"it may expand to at most {MAX_TERMS:,} terms.")


def _of(terms: Iterable[Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        factors = {factor.text: factor for factor in term}
        found.setdefault(frozenset(factors), tuple(factors.values()))
    return found


def _joined(*sets: _Terms) -> _Terms:
    return _of(term for terms in sets for term in terms.values())


Coded = tuple[tuple[str, bool], ...]
"""Factors to multiply, each with whether it lacks its baseline."""


def full_rank(
    terms: Iterable[Term], intercept: bool, spans_constant: Callable[[str], bool]
) -> list[Coded]:
    """Codes each term with just the columns that earlier terms do not span, by patsy's rule.

    A whole category is the constant and its contrasts, so a term is a sum of pieces.
    """
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()} if intercept else set()
    coded: list[Coded] = []
    for term in terms:
        choices = [
            [[(f.text, True)], []] if spans_constant(f.text) else [[(f.text, False)]] for f in term
        ]
        pieces = [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]
        pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, pieces))
        coded += _fused(pieces)
    return coded


def _fused(pieces: list[Coded]) -> list[Coded]:
    """A piece, and the same piece times a category's contrasts, are it times the whole category."""
    fused: list[Coded] = []
    for piece in sorted(pieces, key=len):
        for other in fused:
            extra = set(piece) - set(other)
            if len(piece) == len(other) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple((text, less and (text, less) not in extra) for text, less in piece)
                fused = _fused([*(each for each in fused if each != other), whole])
                break
        else:
            fused.append(piece)
    return fused
