"""`csv_options`, which settle what a file leaves ambiguous."""

import codecs
import json
from dataclasses import dataclass, fields
from typing import Any

from ... import checks
from ...errors import InputError
from ..selecting import listed

MOST_SKIPPED_LINES = 1000


class Misread(Exception):
    """A fault in some text, whose place in the file the caller knows."""

    def __init__(self, problem: str, line: int = 0) -> None:
        super().__init__(problem, line)
        self.problem, self.line = problem, line
        """The lines that come before it."""

    def after(self, lines: int) -> "Misread":
        return Misread(self.problem, self.line + lines)

    def refusal(self, described: str) -> InputError:
        return InputError(
            f"{described}, row {self.line + 1} (counting lines from 1): {self.problem}"
        )


def setting(name: str, value: Any) -> str:
    """How to set one option, for a message."""
    shown = json.dumps({name: value}, ensure_ascii=False)
    return f"csv_options={ {name: value}!r} (--csv-options '{shown}')"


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

    @property
    def doubts_na(self) -> bool:
        """Whether the user has yet to say what NA means."""
        return self.keep_default_na is None and "NA" not in self.na_values

    @classmethod
    def of(cls, given: Any) -> "CsvOptions":
        if not isinstance(given, dict | None):
            raise InputError('csv_options must be a dict, such as {"decimal": ","}.')
        known = [field.name for field in fields(cls)]
        for name in given or {}:
            checks.one_of("Each key of csv_options", name, known)
        return cls(**{k: _checked(k, v) for k, v in (given or {}).items() if v is not None})


def _checked(name: str, value: Any) -> Any:
    if name in ("skip_rows", "skip_footer"):
        return checks.whole_number(name, value, 0, MOST_SKIPPED_LINES)
    if name in ("header", "keep_default_na"):
        return checks.flag(name, value)
    if name == "decimal":
        return checks.one_of(name, value, (".", ","))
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
