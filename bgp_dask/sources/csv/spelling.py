"""How a column's values are written: working that out from text, and converting by it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..arrow import arrow_values, dictionary_of
from ..encoding import BOOLEAN, CATEGORY, NUMBER, PLAIN_NUMBER, TIMESTAMP, Column
from ..rows import Floats
from ..values import Labels, Values
from .dates import date_at_start, date_format_of, seconds_of
from .options import CsvOptions, Misread, setting

_MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
# In a column of text, these could be meant.
_MISSING_NUMBER = (
    *_MISSING_TEXT,
    *("na", "Na", "n.a.", "N.A.", "N/a", "NAN", "Null", "None", "none", "NaT", "-", "--", ".", "?"),
    *("–", "—"),
)
_GROUPERS = " '’\u00a0\u202f"
_DIGITS = rf"(?:\d[\d.,{_GROUPERS}]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_LOOKS_LIKE_NUMBER = re.compile(rf"\(?[-+−]?{_DIGITS}[-)]?|[-+]?inf(inity)?", re.I)
_WITH_UNIT = re.compile(rf"[-(]?([$€£¥₹] ?)?[-+−]?{_DIGITS} ?([^\d\s][^\d]{{0,11}})?")
_EXACT_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))$"
_UNSEEN_MARKS = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b")
_TRUTHS = {"true": 1.0, "false": 0.0}
_SAMPLE_VALUES = 400


class BadValue(Exception):
    """A text that its column cannot hold, and what to say about it."""


@dataclass(frozen=True)
class Spelling:
    kind: str = ""
    """"" until a value has been seen."""
    form: str = ""
    """A number's decimal mark ("" while all are whole), or a timestamp's format."""


def missing_texts(options: CsvOptions, kind: str) -> tuple[str, ...]:
    usual = _MISSING_TEXT if kind == CATEGORY else _MISSING_NUMBER
    return (*(("",) if options.keep_default_na is False else usual), *options.na_values)


def tidied(text: str) -> str:
    """Without the differences that nobody can see: padding, kinds of space, forms of accents."""
    return unicodedata.normalize("NFC", text).translate(_UNSEEN_MARKS).strip()


def is_number_or_missing(text: str) -> bool:
    return text in _MISSING_NUMBER or bool(_LOOKS_LIKE_NUMBER.fullmatch(text))


def present(texts: Any, options: CsvOptions) -> Any:
    """Trimmed, with null for each missing value."""
    trimmed = pc.utf8_trim_whitespace(texts.cast(pa.string()))
    absent = pc.is_in(trimmed, pa.array(missing_texts(options, NUMBER)))
    return pc.if_else(absent, None, trimmed)


def kind_of_texts(texts: Any) -> str:
    """By majority, so that a stray word is reported and does not turn numbers into dummies."""
    known = texts.drop_null()
    counts = Counter(known[:: max(1, len(known) // _SAMPLE_VALUES)].to_pylist())
    if not counts:
        return ""
    tests: dict[str, Any] = {
        BOOLEAN: lambda text: text.lower() in _TRUTHS,
        TIMESTAMP: date_at_start,
        NUMBER: _LOOKS_LIKE_NUMBER.fullmatch,
    }
    for kind, test in tests.items():
        passed = [count for text, count in counts.items() if test(text)]
        if 2 * len(passed) >= len(counts) or 2 * sum(passed) >= counts.total():
            return kind
    matches = filter(None, map(_WITH_UNIT.fullmatch, counts))
    units = Counter(match.groups() for match in matches)
    usual = max(units.values(), default=0)
    return NUMBER if usual > 1 and 2 * usual > len(counts) else CATEGORY


def decimal_marks(texts: Any) -> set[str]:
    """Those that some value proves. 1,234 and 1.234 prove nothing."""
    marks = set()
    for mark, other in (".,", ",."):
        either = _matching(texts, rf"^[-+−]?[1-9]\d{{0,2}}\{mark}\d{{3}}$")
        fraction = _matching(texts, rf"^[-+−]?[\d{other}{_GROUPERS}]*\{mark}\d+([eE].*)?$")
        groups = _matching(texts, rf"^[-+−]?\d{{1,3}}(\{other}\d{{3}}){{2,}}$")
        if ((fraction & ~either) | groups).any():
            marks.add(mark)
    return marks


def settled(
    spelling: Spelling, texts: Any, name: str, options: CsvOptions, separator: str, usual: str = ""
) -> Spelling:
    """`spelling`, with what these `present` texts add. `usual` is other columns' decimal mark."""
    kind = spelling.kind or kind_of_texts(texts)
    if spelling.form or kind not in (NUMBER, TIMESTAMP):
        return Spelling(kind, spelling.form)
    if kind == TIMESTAMP:
        return Spelling(kind, date_format_of(texts, name, options.date_format))
    return Spelling(kind, options.decimal or _decimal_mark(texts, name, separator, usual))


def _decimal_mark(texts: Any, name: str, separator: str, usual: str) -> str:
    marks = decimal_marks(texts)
    if len(marks) == 2:  # the rarer is reported where it stands
        return max(".,", key=lambda mark: _matching(texts, rf"\{mark}\d*$").sum())
    if marks or usual:
        return marks.pop() if marks else usual
    doubtful = _matching(texts, r"^[-+−]?\d+[.,]\d+$" if separator == ";" else r"^[-+−]?\d+,\d+$")
    for row in np.flatnonzero(doubtful):
        raise BadValue(
            texts[row].as_py(),
            f"in the column {name!r}, the mark in {texts[row].as_py()!r} may set off decimals or "
            f"thousands. Name the decimal mark with {setting('decimal', ',')} or '.'.",
        )
    return "." if separator == "," or _matching(texts, r"\.").any() else ""


def converted(array: Any, column: Column, spelling: Spelling, options: CsvOptions) -> Values:
    """`array` holds text, unless Arrow could read it as numbers."""
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        return _without_markers(arrow_values(array, False), options)
    if spelling.kind == NUMBER:
        numbers = _numbers(present(array, options), column.name, spelling.form, options)
        return _without_markers(numbers, options)
    codes, distinct = dictionary_of(array)
    if spelling.kind == CATEGORY:
        absent = set(missing_texts(options, CATEGORY)).difference(column.levels)
        texts = [tidied(text) for text in distinct.to_pylist()]
        return Labels.of(codes, [None if text in absent else text for text in texts])
    texts = present(distinct, options)
    if spelling.kind == TIMESTAMP:
        numbers = seconds_of(texts, spelling.form)
    else:
        numbers = np.array([_TRUTHS.get((t or "").lower(), np.nan) for t in texts.to_pylist()])
    _require_all(texts, np.isnan(numbers), column.name, spelling, options)
    return np.append(numbers, np.nan)[codes]


def _without_markers(numbers: Any, options: CsvOptions) -> Values:
    """-999 in na_values also stands for -999.0."""
    markers = [float(text) for text in options.na_values if PLAIN_NUMBER.fullmatch(text)]
    return np.where(np.isin(numbers, markers), np.nan, numbers) if markers else numbers


def _numbers(texts: Any, name: str, mark: str, options: CsvOptions) -> Floats:
    decimal, grouper = (",", ".") if mark == "," else (".", ",")
    groupers = f"[{grouper * bool(mark)}{_GROUPERS}]"
    plain = pc.replace_substring(texts, "−", "-")
    grouped = _matching(plain, rf"^[-+]?[1-9]\d{{0,2}}({groupers}\d{{3}})+(\{decimal}\d*)?$")
    plain = pc.if_else(grouped, pc.replace_substring_regex(plain, groupers, ""), plain)
    if decimal == ",":
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
    _require_all(texts, ~_matching(plain, _EXACT_NUMBER), name, Spelling(NUMBER, mark), options)
    return np.asarray(arrow_values(plain.cast(pa.float64()), False))


def _require_all(
    texts: Any, failed: Any, name: str, spelling: Spelling, options: CsvOptions
) -> None:
    for row in np.flatnonzero(failed & texts.is_valid().to_numpy(zero_copy_only=False)):
        text = texts[row].as_py()
        shown = text if len(text) < 60 else text[:57] + "…"
        form = ""
        if spelling.form and spelling != Spelling(NUMBER, "."):
            what = "decimal mark" if spelling.kind == NUMBER else "format"
            form = f" with the {what} {spelling.form!r}"
        raise BadValue(
            text,
            f"the column {name!r} holds {spelling.kind}s{form}, and {shown!r} is not one. "
            + _remedy(shown, name, spelling, options),
        )


def _remedy(text: str, name: str, spelling: Spelling, options: CsvOptions) -> str:
    dummies = f"for dummies, pass categorical=[{name!r}] (--categorical)"
    if tidied(text) == name:
        return (
            "That is the header again, as when files are pasted together. Remove the row, or pass "
            "the files as a glob."
        )
    if spelling.kind == NUMBER and _WITH_UNIT.fullmatch(text):
        return f"Save it as a plain number, with no unit, currency or brackets; or, {dummies}."
    markers = setting("na_values", [*options.na_values, text])
    return f"Correct it; or, if it marks a missing value, pass {markers}; or, {dummies}."


def _matching(texts: Any, pattern: str) -> Any:
    matches = pc.match_substring_regex(texts, pattern).fill_null(False)
    return matches.to_numpy(zero_copy_only=False)


def agreed(name: str, spellings: Sequence[Spelling]) -> Spelling:
    """The one spelling of a column whose stretches were read apart."""
    kinds, forms = ({getattr(s, part) for s in spellings} - {""} for part in ("kind", "form"))
    if len(kinds) > 1:
        raise Misread(
            f"the column {name!r} holds a {' in one place and a '.join(sorted(kinds))} in "
            f"another. Correct it or, for dummies, pass categorical=[{name!r}] (--categorical)."
        )
    if len(forms) > 1:
        raise Misread(
            f"the column {name!r} is written with {' in one place and '.join(map(repr, forms))} "
            "in another. Save it in one way."
        )
    return Spelling(next(iter(kinds), ""), next(iter(forms), ""))
