"""The parser that turns an expression into a tree.

Each node's text is spelt as in Python, so that names match formulaic's. No text is run as code.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .tokens import MAX_CHARACTERS, ParseError, Token, Tokens, require_shallow, suggest_word

Literal = bool | int | float | str | None
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_OR, _AND, _NOT, _COMPARE, _BAR, _AMPERSAND, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(11)
"""The precedences of operators, from the loosest to the tightest."""
_ARITHMETIC = {"+": _SUM, "-": _SUM, "**": _POWER} | dict.fromkeys(("*", "/", "//", "%"), _PRODUCT)
_LOGICAL = {"or": (_OR, _OR), "|": (_OR, _BAR), "and": (_AND, _AND), "&": (_AND, _AMPERSAND)}
"""Each logical operator's precedence when it is parsed, and when it is written into a name.

The first is as in pandas' queries, and the second is Python's.
"""
_SQL_SPELLINGS = {"=": "==", "<>": "!="}
_CONSTANTS = {"true": True, "false": False, "null": None, "none": None}
_KEYWORDS = ("and", "or", "not", "in", "is", "between")
_MAX_DIGITS = 300
"""A number may be this many characters long, so that a whole number is within float64's range."""


@dataclass(frozen=True, eq=False)
class Node:
    """An operation in an expression tree, with its operands in `args`."""

    op: str
    """The kind of operation.

    It is an operator such as "+" or "<", or one of name, literal, list, call, keyword, negative,
    positive, not, and, or, in and null.
    """
    text: str
    """The expression in its standard spelling, which names its column in a model."""
    at: int
    """The position in the source text, for errors."""
    args: tuple["Node", ...] = ()
    value: Literal = None
    """A literal's value, or the name of a column, function or keyword."""
    precedence: int = _ATOM
    depth: int = 0
    size: int = 1
    """The number of nodes in the tree, counting a shared operand each time that it is used."""

    @property
    def name(self) -> str:
        return str(self.value)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all those below it, each parent before its operands."""
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack += reversed(node.args)

    def columns(self) -> list["Node"]:
        """Return the nodes that name a column."""
        return [node for node in self.walk() if node.op == "name"]

    def bracketed(self, precedence: int) -> str:
        """Return the text, in brackets if it binds less tightly than `precedence`."""
        return f"({self.text})" if self.precedence < precedence else self.text


def column(name: str, at: int = 0) -> Node:
    """Return the node that refers to the column `name`."""
    return Node("name", name, at, value=name)


def parse_expression(text: str) -> Node:
    """Parse the whole of `text` as one expression."""
    tokens = Tokens(text)
    node = expression(tokens)
    if tokens.next.kind != "end":
        advice = suggest_word(tokens.word, _KEYWORDS, "words") if tokens.next.kind == "name" else ""
        raise tokens.unexpected("an operator", advice)
    return node


def expression(tokens: Tokens, min_precedence: int = _OR) -> Node:
    """Parse an expression, up to the first operator whose precedence is below `min_precedence`."""
    with tokens.nested():
        left = _unary(tokens)
        while True:
            word, at = tokens.word, tokens.next.at
            if word == "^":
                raise ParseError(at, "^ is not a power here. Write **, as in I(x**2).")
            if _ARITHMETIC.get(word, -1) >= min_precedence:
                own, is_power = _ARITHMETIC[tokens.take().text], word == "**"
                right = expression(tokens, _SIGN if is_power else own + 1)
                # ** groups from the right, and the other operators from the left.
                sides = left.bracketed(own + is_power), right.bracketed(own + (not is_power))
                left = _node(word, f" {word} ".join(sides), at, [left, right], own)
            elif word in _LOGICAL and _LOGICAL[word][0] >= min_precedence:
                own, shown = _LOGICAL[word]
                parts = [left]
                while tokens.accept(word):
                    parts.append(expression(tokens, own + 1))
                text = f" {word} ".join(part.bracketed(shown + 1) for part in parts)
                left = _node("or" if own == _OR else "and", text, at, parts, shown)
            elif min_precedence <= _COMPARE and _SQL_SPELLINGS.get(word, word) in COMPARISONS:
                left = _comparison_chain(tokens, left)
            elif min_precedence <= _COMPARE and word in ("is", "in", "not", "between"):
                left = _predicate(tokens, left)
            else:
                return left


def column_or_call(tokens: Tokens, token: Token) -> Node:
    """Parse the column or function call that starts with `token`, which is already consumed."""
    name, at = token.text, token.at
    if token.kind == "quoted":
        return Node("name", name[1:-1] if name[1:-1].isidentifier() else name, at, value=name[1:-1])
    if not tokens.accept("("):
        stem, is_date_part, part = name.rpartition(".dt.")  # pandas' t.dt.year means year(t)
        if is_date_part:
            return _node("call", name, at, [column(stem, at)], value=part)
        return column(name, at)
    args = _items(tokens, ")", in_call=True)
    text = f"{name}({', '.join(each.text for each in args)})"
    if name == "Q" and len(args) == 1 and args[0].op == "literal":
        return Node("name", text, at, value=args[0].name)
    return _node("call", text, at, args, value=re.sub(r"^(np|numpy)\.", "", name))


def _node(
    op: str,
    text: str,
    at: int,
    args: Sequence[Node],
    precedence: int = _ATOM,
    value: Literal = None,
) -> Node:
    depth = 1 + max((each.depth for each in args), default=0)
    require_shallow(depth, at)
    # A chain of comparisons uses an operand twice, so nested chains double the work.
    if (size := 1 + sum(each.size for each in args)) > MAX_CHARACTERS:
        raise ParseError(at, f"it takes more than {MAX_CHARACTERS:,} operations. Simplify it.")
    return Node(op, text, at, tuple(args), value, precedence, depth, size)


def _unary(tokens: Tokens) -> Node:
    if token := tokens.accept("not", "~"):
        inner, is_word = expression(tokens, _NOT), token.text != "~"
        text = f"not {inner.bracketed(_NOT)}" if is_word else f"~{inner.bracketed(_SIGN)}"
        return _node("not", text, token.at, [inner], _NOT if is_word else _SIGN)
    if token := tokens.accept("-", "+"):
        inner = expression(tokens, _SIGN)
        sign = -1 if token.text == "-" else 1
        text = token.text + inner.bracketed(_SIGN)
        if inner.op == "literal" and isinstance(inner.value, int | float):
            return Node("literal", text, token.at, (), sign * inner.value, _SIGN)
        return _node("negative" if sign < 0 else "positive", text, token.at, [inner], _SIGN)
    return _atom(tokens)


def _atom(tokens: Tokens) -> Node:
    at, word = tokens.next.at, tokens.word
    if tokens.accept("("):
        inner = expression(tokens)
        if tokens.accept(","):
            return _list([inner, *_items(tokens, ")")], at, "()")
        tokens.expect(")")
        return inner
    if tokens.accept("["):
        return _list(_items(tokens, "]"), at, "[]")
    if tokens.next.kind in ("sign", "end") or word in _KEYWORDS:
        raise tokens.unexpected("a column, a number or a text")
    token = tokens.take()
    if word in ("date", "timestamp") and tokens.next.kind == "text":
        inner = _atom(tokens)
        return _node("call", f"{word}({inner.text})", at, [inner], value=word)
    if token.kind in ("name", "quoted") and word not in _CONSTANTS:
        return column_or_call(tokens, token)
    value = _CONSTANTS[word] if word else _value(token)
    return Node("literal", repr(value), at, value=value)


def _value(token: Token) -> Literal:
    if token.kind == "text":
        escape = r"\\(['\"\\])"
        if token.text.startswith("'"):
            escape += "|'(')"  # SQL escapes a single quote by doubling it
        return re.sub(escape, lambda match: match[0][1], token.text[1:-1])
    if len(token.text) > _MAX_DIGITS or float(token.text) == float("inf"):
        raise ParseError(token.at, "this number is too large.")
    return int(token.text) if token.text.replace("_", "").isdigit() else float(token.text)


def _items(tokens: Tokens, closing: str, in_call: bool = False) -> list[Node]:
    """Parse expressions that are separated by commas, and then the `closing` bracket."""
    items: list[Node] = []
    while not tokens.accept(closing):
        if in_call and tokens.is_keyword_argument():
            key = tokens.take()
            tokens.expect("=")
            inner = expression(tokens)
            text = f"{key.text}={inner.text}"
            items.append(_node("keyword", text, key.at, [inner], value=key.text))
        else:
            items.append(expression(tokens))
        if not tokens.accept(",") and tokens.word != closing:
            raise tokens.unexpected(f"',' or {closing!r}")
    return items


def _list(items: list[Node], at: int, brackets: str) -> Node:
    inside = ", ".join(item.text for item in items)
    if len(items) == 1 and brackets == "()":
        inside += ","
    return _node("list", brackets[0] + inside + brackets[1], at, items)


def _comparison_chain(tokens: Tokens, left: Node) -> Node:
    """Parse the comparisons that follow `left`. A chain such as 1 < x < 2 means 1 < x and x < 2."""
    links, text = [], left.bracketed(_BAR)
    while token := tokens.accept(*COMPARISONS, *_SQL_SPELLINGS):
        sign, right = _SQL_SPELLINGS.get(token.text, token.text), expression(tokens, _BAR)
        text += f" {sign} {right.bracketed(_BAR)}"
        links.append(_comparison(left, sign, right, token.at))
        left = right
        require_shallow(len(links), token.at)
    return links[0] if len(links) == 1 else _node("and", text, links[0].at, links, _COMPARE)


def _comparison(left: Node, sign: str, right: Node, at: int) -> Node:
    text = f"{left.bracketed(_BAR)} {sign} {right.bracketed(_BAR)}"
    return _node(sign, text, at, [left, right], _COMPARE)


def _predicate(tokens: Tokens, left: Node) -> Node:
    """Parse the test "is null", "between" or "in" that follows `left`, or its negation."""
    at, shown = tokens.next.at, left.bracketed(_BAR)
    is_null_test = tokens.accept("is")
    negated = "not " if tokens.accept("not") else ""
    if is_null_test:
        if not tokens.accept("null", "none"):
            raise tokens.unexpected("null")
        op, text, args = "null", f"{shown} is {negated}None", [left]
    elif tokens.accept("between"):
        low = expression(tokens, _BAR)
        tokens.expect("and")
        high = expression(tokens, _BAR)
        op = "and"
        text = f"{shown} {negated}between {low.bracketed(_BAR)} and {high.bracketed(_BAR)}"
        args = [_comparison(left, ">=", low, at), _comparison(left, "<=", high, at)]
    else:
        tokens.expect("in")
        if tokens.word not in ("(", "["):
            raise tokens.unexpected("a list, as in ('NY', 'NJ')")
        items = _atom(tokens)
        items = items if items.op == "list" else _list([items], items.at, "()")
        op, text, args = "in", f"{shown} {negated}in {items.text}", [left, *items.args]
    node = _node(op, text, at, args, _COMPARE)
    return _node("not", text, at, [node], _COMPARE) if negated else node
