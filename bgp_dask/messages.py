"""Messages whose remedies are worded for the front door that shows them.

A Python user is told to pass `missing="drop"`, and a user of the command line `--missing drop`.
So a message keeps its remedies as data until it is shown:

    raise InputError("Some rows have NaN. Drop them with " + setting("missing", "drop") + ".")

Join the pieces with `+`. An f-string would make plain text of them, in Python's wording.
"""

import json
from collections.abc import Callable
from typing import NamedTuple


class Setting(NamedTuple):
    """An option, and the value that a message suggests for it."""

    name: str
    value: object


class Variants(NamedTuple):
    """Wordings of one remedy, by the way in which the user chose columns.

    `default` is for those who name columns in arguments, as `lstsq` has them do. `others` holds
    the wording for a front door such as "formula", where that differs.
    """

    default: str
    others: dict[str, str]


Part = str | Setting | Variants


def as_keyword(name: str, value: object) -> str:
    """Spell a setting as a keyword argument in Python."""
    shown = json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
    return f"{name}={shown}"


class Message(str):
    """Text in Python's wording that remembers its parts, so that it can be worded again."""

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> "Message":
        flat = tuple(each for part in parts for each in getattr(part, "parts", (part,)))
        message = super().__new__(cls, "".join(_text(part, as_keyword) for part in flat))
        message.parts = flat
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __reduce__(self) -> tuple[type["Message"], tuple[Part, ...]]:
        return Message, self.parts


def setting(name: str, value: object) -> Message:
    """Return the piece of a message that suggests a value for an option."""
    return Message(Setting(name, value))


def remedy(default: str, **others: str) -> Message:
    """Return the piece of a message whose wording depends on how the user chose columns."""
    return Message(Variants(default, others))


def for_door(message: str, door: str) -> Message:
    """Return the message with the wording for this front door, wherever a remedy has one."""
    parts = Message(message).parts
    return Message(*(p.others.get(door, p) if isinstance(p, Variants) else p for p in parts))


def spelt(message: str, spelling: Callable[[str, object], str]) -> str:
    """Return the message as plain text, with each setting as `spelling(name, value)` gives it."""
    return "".join(_text(part, spelling) for part in Message(message).parts)


def _text(part: Part, spelling: Callable[[str, object], str]) -> str:
    if isinstance(part, Setting):
        return spelling(*part)
    return spelt(part.default, spelling) if isinstance(part, Variants) else part


LEAVE_IT_OUT = remedy(
    "leave it out with features",
    formula="leave it out of the formula",
    ingest="leave it out with --columns",
)
"""The remedy for a column that cannot be used."""


def as_category(name: str) -> Message:
    """Return the remedy that makes a column's values the levels of a category."""
    return remedy("pass " + setting("categorical", [name]), formula=f"write C({name})")
