"""`csv_options`, which settle what a file leaves ambiguous."""

import codecs
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from ...checks import FLAG, Choice, Whole
from ...errors import InputError
from ...messages import Message, setting
from ...options import JsonObject
from ..names import listed

MAX_SKIPPED_LINES = 1000
EARLIER = "_earlier"


class Misread(Exception):
    """A fault in some text, whose place in the file the caller knows."""

    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem, line)
        self.problem, self.line = problem, line
        """The lines that come before it."""

    def after(self, lines: int) -> "Misread":
        return Misread(self.problem, self.line + lines)

    def placed(self, described: str) -> str:
        return f"{described}, row {self.line + 1} (counting lines from 1): " + self.problem


def csv_setting(name: str, value: object) -> Message:
    """Return the piece of a message that suggests a value for one key of `csv_options`."""
    return setting("csv_options", {name: value})


@dataclass(frozen=True)
class CsvOptions:
    """None means: work it out from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    na_values: tuple[str, ...] = ()
    keep_default_na: bool | None = None
    date_format: str | None = None
    first_year: int | None = None
    quoting: str | None = None
    inherited: frozenset[str] = frozenset()
    """Those that were stated for other files. They yield where this one contradicts them."""

    @property
    def doubts_na(self) -> bool:
        """Whether the user has yet to say what NA means."""
        return self.keep_default_na is None and "NA" not in self.na_values

    @classmethod
    def of(cls, given: Any) -> "CsvOptions":
        if not isinstance(given, dict | None):
            raise InputError('csv_options must be a dict, such as {"decimal": ","}.')
        given = dict(given or {})
        earlier = {k: v for k, v in given.pop(EARLIER, {}).items() if k not in given}
        known = [field.name for field in fields(cls) if field.name != "inherited"]
        for name in earlier | given:
            Choice(*known).checked("Each key of csv_options", name)
        values = {k: _checked(k, v) for k, v in (earlier | given).items() if v is not None}
        return cls(**values, inherited=frozenset(earlier.keys() & values.keys()))

    def without_inherited(self, *names: str) -> "CsvOptions":
        dropped: dict[str, Any] = dict.fromkeys(self.inherited.intersection(names))
        return replace(self, **dropped, inherited=self.inherited.difference(names))


def with_earlier(earlier: JsonObject | None, given: JsonObject | None) -> JsonObject | None:
    """`csv_options` for a later read by a fit or a sketch, which remembers the `earlier` ones."""
    is_usable = earlier and isinstance(given, dict | None)
    return {EARLIER: earlier} | (given or {}) if is_usable else given


def stated(options: JsonObject | None) -> JsonObject | None:
    """To remember, as plain JSON."""
    given = dict(options) if isinstance(options, dict) else {}
    both = given.pop(EARLIER, {}) | given
    return json.loads(json.dumps(both, default=_plain)) or None


def agreed(several: Sequence[JsonObject | None]) -> JsonObject | None:
    """Those on which they do not differ."""
    given = [options for options in several if options]
    every = {name: value for options in given for name, value in options.items()}
    return {k: v for k, v in every.items() if all(o.get(k, v) == v for o in given)} or None


def _plain(value: Any) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def _checked(name: str, value: Any) -> Any:
    if name in ("skip_rows", "skip_footer"):
        return Whole(0, MAX_SKIPPED_LINES).checked(name, value)
    if name in ("header", "keep_default_na"):
        return FLAG.checked(name, value)
    if name == "decimal":
        return Choice(".", ",").checked(name, value)
    if name == "quoting":
        return Choice("double", "backslash", "none").checked(name, value)
    if name == "first_year":
        return Whole(1, 9900).checked(name, value)
    if name == "na_values":
        return tuple(str(text) for text in listed(value))
    if not isinstance(value, str):
        raise InputError(f"{name} must be text; got {value!r}.")
    if name == "separator" and (len(value.encode()) != 1 or value in '"\r\n\0'):
        raise InputError(f"separator must be one ASCII character; got {value!r}.")
    if name == "date_format" and "%" not in value:
        raise InputError(f"date_format must be a strftime pattern, like '%d/%m/%Y'; got {value!r}.")
    if name == "encoding":
        try:
            "a".encode(value)
        except (LookupError, ValueError):
            raise InputError(f"encoding {value!r} is unknown. One is 'cp1252'.") from None
        return codecs.lookup(value).name
    return value
