"""Expressions as trees. Their spelling is Python's, as in formulaic's names, but none is run."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .tokens import MAX_CHARACTERS, Fault, Token, Tokens, nearest, require_shallow

Literal = bool | int | float | str | None
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_OR, _AND, _NOT, _COMPARE, _BAR, _AMPERSAND, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(11)
_ARITHMETIC = {"+": _SUM, "-": _SUM, "**": _POWER} | dict.fromkeys(("*", "/", "//", "%"), _PRODUCT)
_LOGIC = {"or": (_OR, _OR), "|": (_OR, _BAR), "and": (_AND, _AND), "&": (_AND, _AMPERSAND)}
"""How tightly each binds, which is as in pandas' queries; and how it is bracketed in a name."""
_AS_IN_SQL = {"=": "==", "<>": "!="}
_CONSTANTS = {"true": True, "false": False, "null": None, "none": None}
_WORDS = ("and", "or", "not", "in", "is", "between")
_MAX_DIGITS = 300


@dataclass(frozen=True, eq=False)
class Node:
    op: str
    """name, literal, list, call, keyword, negative, not, and, or, in, null, or a sign."""
    text: str
    at: int
    args: tuple["Node", ...] = ()
    value: Literal = None
    """A literal's value, or the name of a column, function or keyword."""
    tightness: int = _ATOM
    depth: int = 0
    size: int = 1

    @property
    def name(self) -> str:
        return str(self.value)

    def walk(self) -> Iterator["Node"]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.args)

    def columns(self) -> list["Node"]:
        return [node for node in self.walk() if node.op == "name"]

    def within(self, tightness: int) -> str:
        return f"({self.text})" if self.tightness < tightness else self.text


def column(name: str, at: int = 0) -> Node:
    return Node("name", name, at, value=name)


def parse_expression(text: str) -> Node:
    tokens = Tokens(text)
    node = expression(tokens)
    if tokens.next.kind != "end":
        advice = nearest(tokens.word, _WORDS, "words") if tokens.next.kind == "name" else ""
        raise tokens.unexpected("an operator", advice)
    return node


def expression(tokens: Tokens, least: int = _OR) -> Node:
    """Up to the first operator that binds less tightly than `least`."""
    with tokens.deeper():
        left = _prefixed(tokens)
        while True:
            word, at = tokens.word, tokens.next.at
            if word == "^":
                raise Fault(at, "^ is not a power here. Write **, as in I(x**2).")
            if _ARITHMETIC.get(word, -1) >= least:
                own, is_power = _ARITHMETIC[tokens.take().text], word == "**"
                right = expression(tokens, _SIGN if is_power else own + 1)
                text = f"{left.within(own + is_power)} {word} {right.within(own + (not is_power))}"
                left = _node(word, text, at, [left, right], own)
            elif word in _LOGIC and _LOGIC[word][0] >= least:
                (own, shown), parts = _LOGIC[word], [left]
                while tokens.accept(word):
                    parts.append(expression(tokens, own + 1))
                text = f" {word} ".join(part.within(shown + 1) for part in parts)
                left = _node("or" if own == _OR else "and", text, at, parts, shown)
            elif least <= _COMPARE and _AS_IN_SQL.get(word, word) in COMPARISONS:
                left = _compared(tokens, left)
            elif least <= _COMPARE and word in ("is", "in", "not", "between"):
                left = _tested(tokens, left)
            else:
                return left


def named(tokens: Tokens, token: Token) -> Node:
    """A column, or a call."""
    name, at = token.text, token.at
    if token.kind == "quoted":
        return Node("name", name[1:-1] if name[1:-1].isidentifier() else name, at, value=name[1:-1])
    if not tokens.accept("("):
        stem, is_part, part = name.rpartition(".dt.")
        return (
            _node("call", name, at, [column(stem, at)], value=part) if is_part else column(name, at)
        )
    args = _listed(tokens, ")", in_call=True)
    text = f"{name}({', '.join(each.text for each in args)})"
    if name == "Q" and len(args) == 1 and args[0].op == "literal":
        return Node("name", text, at, value=args[0].name)
    return _node("call", text, at, args, value=re.sub(r"^(np|numpy)\.", "", name))


def _node(
    op: str, text: str, at: int, args: Sequence[Node], tightness: int = _ATOM, value: Literal = None
) -> Node:
    require_shallow(depth := 1 + max((each.depth for each in args), default=0), at)
    # A chain of comparisons uses an operand twice, so nested chains double the work.
    if (size := 1 + sum(each.size for each in args)) > MAX_CHARACTERS:
        raise Fault(at, f"it takes more than {MAX_CHARACTERS:,} operations. Simplify it.")
    return Node(op, text, at, tuple(args), value, tightness, depth, size)


def _prefixed(tokens: Tokens) -> Node:
    if token := tokens.accept("not", "~"):
        inner, is_word = expression(tokens, _NOT), token.text != "~"
        text = f"not {inner.within(_NOT)}" if is_word else f"~{inner.within(_SIGN)}"
        return _node("not", text, token.at, [inner], _NOT if is_word else _SIGN)
    if token := tokens.accept("-", "+"):
        inner, sign = expression(tokens, _SIGN), -1 if token.text == "-" else 1
        text = token.text + inner.within(_SIGN)
        if inner.op == "literal" and isinstance(inner.value, int | float):
            return Node("literal", text, token.at, (), sign * inner.value, _SIGN)
        return _node("negative" if sign < 0 else "positive", text, token.at, [inner], _SIGN)
    return _atom(tokens)


def _atom(tokens: Tokens) -> Node:
    at, word = tokens.next.at, tokens.word
    if tokens.accept("("):
        inner = expression(tokens)
        if tokens.accept(","):
            return _list([inner, *_listed(tokens, ")")], at, "()")
        tokens.expect(")")
        return inner
    if tokens.accept("["):
        return _list(_listed(tokens, "]"), at, "[]")
    if tokens.next.kind in ("sign", "end") or word in _WORDS:
        raise tokens.unexpected("a column, a number or a text")
    token = tokens.take()
    if word in ("date", "timestamp") and tokens.next.kind == "text":
        inner = _atom(tokens)
        return _node("call", f"{word}({inner.text})", at, [inner], value=word)
    if token.kind in ("name", "quoted") and word not in _CONSTANTS:
        return named(tokens, token)
    value = _CONSTANTS[word] if word else _value(token)
    return Node("literal", repr(value), at, value=value)


def _value(token: Token) -> Literal:
    if token.kind == "text":
        escape = r"\\(['\"\\])" + "|'(')" * token.text.startswith("'")
        return re.sub(escape, lambda match: match[0][1], token.text[1:-1])
    if len(token.text) > _MAX_DIGITS or float(token.text) == float("inf"):
        raise Fault(token.at, "this number is too large.")
    return int(token.text) if token.text.replace("_", "").isdigit() else float(token.text)


def _listed(tokens: Tokens, closing: str, in_call: bool = False) -> list[Node]:
    items: list[Node] = []
    while not tokens.accept(closing):
        if in_call and tokens.is_keyword_argument():
            key, _, inner = tokens.take(), tokens.take(), expression(tokens)
            text = f"{key.text}={inner.text}"
            items.append(_node("keyword", text, key.at, [inner], value=key.text))
        else:
            items.append(expression(tokens))
        if not tokens.accept(",") and tokens.word != closing:
            raise tokens.unexpected(f"',' or {closing!r}")
    return items


def _list(items: list[Node], at: int, brackets: str) -> Node:
    inside = ", ".join(item.text for item in items) + "," * (len(items) == 1 and brackets == "()")
    return _node("list", brackets[0] + inside + brackets[1], at, items)


def _compared(tokens: Tokens, left: Node) -> Node:
    """A chain such as 1 < x < 2 is each of its links."""
    links, text = [], left.within(_BAR)
    while token := tokens.accept(*COMPARISONS, *_AS_IN_SQL):
        sign, right = _AS_IN_SQL.get(token.text, token.text), expression(tokens, _BAR)
        text += f" {sign} {right.within(_BAR)}"
        links.append(_link(left, sign, right, token.at))
        left = right
        require_shallow(len(links), token.at)
    return links[0] if len(links) == 1 else _node("and", text, links[0].at, links, _COMPARE)


def _link(left: Node, sign: str, right: Node, at: int) -> Node:
    text = f"{left.within(_BAR)} {sign} {right.within(_BAR)}"
    return _node(sign, text, at, [left, right], _COMPARE)


def _tested(tokens: Tokens, left: Node) -> Node:
    at, is_null_test, shown = tokens.next.at, tokens.accept("is"), left.within(_BAR)
    negated = "not " * bool(tokens.accept("not"))
    if is_null_test:
        if not tokens.accept("null", "none"):
            raise tokens.unexpected("null")
        op, text, args = "null", f"{shown} is {negated}None", [left]
    elif tokens.accept("between"):
        low = expression(tokens, _BAR)
        tokens.expect("and")
        high = expression(tokens, _BAR)
        op, text = "and", f"{shown} {negated}between {low.within(_BAR)} and {high.within(_BAR)}"
        args = [_link(left, ">=", low, at), _link(left, "<=", high, at)]
    else:
        tokens.expect("in")
        if tokens.word not in ("(", "["):
            raise tokens.unexpected("a list, as in ('NY', 'NJ')")
        items = _atom(tokens)
        items = items if items.op == "list" else _list([items], items.at, "()")
        op, text, args = "in", f"{shown} {negated}in {items.text}", [left, *items.args]
    node = _node(op, text, at, args, _COMPARE)
    return _node("not", text, at, [node], _COMPARE) if negated else node
