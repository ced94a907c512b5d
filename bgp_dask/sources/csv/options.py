"""The `csv_options` that settle what a file leaves ambiguous, and errors that suggest them."""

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
"""The key of `csv_options` that holds the options which were stated for earlier files."""


class CsvError(Exception):
    """A problem in CSV text, after `line` lines of it. The caller knows its place in the file."""

    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem, line)
        self.problem, self.line = problem, line

    def shifted(self, lines: int) -> "CsvError":
        """Return the same problem, this many lines further down."""
        return CsvError(self.problem, self.line + lines)

    def message_for(self, described: str) -> str:
        """Return the problem as a message that names the file and the row."""
        return f"{described}, row {self.line + 1} (counting lines from 1): " + self.problem


def csv_setting(name: str, value: object) -> Message:
    """Return the piece of a message that suggests a value for one key of `csv_options`."""
    return setting("csv_options", {name: value})


@dataclass(frozen=True)
class CsvSettings:
    """The checked `csv_options`. One that is None is worked out from the file."""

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
    """The options that were stated for other files. Any that this file contradicts is dropped."""

    @property
    def is_na_unstated(self) -> bool:
        """Whether the user has yet to say what NA means."""
        return self.keep_default_na is None and "NA" not in self.na_values

    @classmethod
    def of(cls, given: Any) -> "CsvSettings":
        """Check the dict that the user gave, and return its options."""
        if not isinstance(given, dict | None):
            raise InputError('csv_options must be a dict, such as {"decimal": ","}.')
        given = dict(given or {})
        earlier = {k: v for k, v in given.pop(EARLIER, {}).items() if k not in given}
        known = [field.name for field in fields(cls) if field.name != "inherited"]
        for name in earlier | given:
            Choice(*known).checked("Each key of csv_options", name)
        values = {k: _checked(k, v) for k, v in (earlier | given).items() if v is not None}
        return cls(**values, inherited=frozenset(earlier.keys() & values.keys()))

    def without_inherited(self, *names: str) -> "CsvSettings":
        """Return the options with these unset, if they were only inherited."""
        dropped: dict[str, Any] = dict.fromkeys(self.inherited.intersection(names))
        return replace(self, **dropped, inherited=self.inherited.difference(names))


def with_earlier(earlier: JsonObject | None, given: JsonObject | None) -> JsonObject | None:
    """Return `csv_options` for a new read by a fit or a sketch that remembers `earlier` ones."""
    is_usable = earlier and isinstance(given, dict | None)
    return {EARLIER: earlier} | (given or {}) if is_usable else given


def storable_options(options: JsonObject | None) -> JsonObject | None:
    """Return the given and the inherited `csv_options` as one plain JSON object, to be stored."""
    given = dict(options) if isinstance(options, dict) else {}
    both = given.pop(EARLIER, {}) | given
    return json.loads(json.dumps(both, default=_plain)) or None


def merged_options(several: Sequence[JsonObject | None]) -> JsonObject | None:
    """Merge several `csv_options`, leaving out each key on which they differ."""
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
