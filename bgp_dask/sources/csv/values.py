"""Inferring how a CSV column's values are written, and converting them by that format."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...arrays import Floats, Mask
from ...messages import as_category
from ...options import JsonObject
from ..arrow import arrow_values, dictionary_of
from ..chunks import Labels, Values
from ..columns import BOOLEAN, CATEGORY, NUMBER, PLAIN_NUMBER, TIMESTAMP, Column
from .dates import (
    NoteWarning,
    date_at_start,
    date_format_of,
    in_their_century,
    readable_dates,
    seconds_of,
)
from .options import CsvSettings, csv_setting

_MISSING_TEXT = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "\\N")
# The added markers count only among numbers, as in a column of text they could be real values.
_MISSING_NUMBER = (
    *_MISSING_TEXT,
    *("na", "Na", "n.a.", "N.A.", "N/a", "NAN", "Null", "None", "none", "NaT", "-", "--", ".", "?"),
    *("–", "—"),
)
_GROUPERS = " '’\u00a0\u202f"
"""The characters, besides a point or a comma, that may set off thousands."""
_DIGITS = rf"(?:\d[\d.,{_GROUPERS}]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_LOOKS_LIKE_NUMBER = re.compile(rf"\(?[-+−]?{_DIGITS}[-)]?|[-+]?inf(inity)?", re.I)
_WITH_UNIT = re.compile(rf"[-(]?([$€£¥₹] ?)?[-+−]?{_DIGITS} ?([^\d\s][^\d]{{0,11}})?")
_EXACT_NUMBER = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity|nan))$"
_SURE_DECIMAL = re.compile(r"\.(\d\d?|\d{4,})$|^-?0\.\d")
_INVISIBLE_MARKS = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SAMPLE_VALUES = 400
"""About how many values vote on a column's kind. More is surer, but each is tested in Python."""
_CODE = r"^-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d+)?$"
# 1.000 does not match, as it may mean a thousand.
_WHOLE_AS_FLOAT = re.compile(r"-?\d+[.,](00?|0{4,})|-?\d(\.\d+)?[eE]\+\d\d")
AS_WRITTEN = "as written"


class BadValue(Exception):
    """A text that its column cannot hold. The arguments are that text and a message."""


@dataclass(frozen=True)
class TextFormat:
    """How the values of one column are written."""

    kind: str = ""
    """The column's kind, or "" until a value has been seen."""
    form: str = ""
    """A number's decimal mark ("" while all are whole), or a timestamp's format. For a category it
    is AS_WRITTEN if the levels are text, and "" if they are numbers, so that 1.0 is the level 1."""


def missing_texts(options: CsvSettings, kind: str) -> tuple[str, ...]:
    """Return the texts that stand for a missing value in a column of this kind."""
    usual = _MISSING_TEXT if kind == CATEGORY else _MISSING_NUMBER
    return (*(("",) if options.keep_default_na is False else usual), *options.na_values)


def normalised(text: str) -> str:
    """Return the text without invisible differences: padding, kinds of space, forms of accents."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE_MARKS).strip()


def is_number_or_missing(text: str) -> bool:
    """Return whether a text looks like a number in any locale, or marks a missing one."""
    return text in _MISSING_NUMBER or bool(_LOOKS_LIKE_NUMBER.fullmatch(text))


def trimmed_texts(texts: pa.Array, options: CsvSettings) -> pa.Array:
    """Return the texts trimmed, with null for each that marks a missing number."""
    trimmed = pc.utf8_trim_whitespace(texts.cast(pa.string()))
    absent = pc.is_in(trimmed, pa.array(missing_texts(options, NUMBER)))
    return pc.if_else(absent, None, trimmed)


def kind_of_texts(texts: pa.Array, date_format: str | None) -> str:
    """Return the kind of most of the texts, or "" if all are null.

    The majority decides, so that a stray word is reported and does not turn numbers into dummies.
    """
    known = texts.drop_null()
    counts = Counter(known[:: max(1, len(known) // _SAMPLE_VALUES)].to_pylist())
    if not counts:
        return ""
    if date_format:
        are_numbers = all(map(PLAIN_NUMBER.fullmatch, counts))
        share = len(readable_dates(list(counts), date_format, are_numbers)) / len(counts)
        if share >= (0.9 if are_numbers else 0.5):
            return TIMESTAMP
    if all(map(PLAIN_NUMBER.fullmatch, counts)):
        return NUMBER
    tests: JsonObject = {
        BOOLEAN: lambda text: text.lower() in _BOOLEANS,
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


def decimal_marks(texts: pa.Array) -> set[str]:
    """Return the decimal marks that some value proves. 1,234 and 1.234 prove nothing."""
    marks = set()
    for mark, other in (".,", ",."):
        either = _matching(texts, rf"^[-+−]?[1-9]\d{{0,2}}\{mark}\d{{3}}$")
        fraction = _matching(texts, rf"^[-+−]?[\d{other}{_GROUPERS}]*\{mark}\d+([eE].*)?$")
        groups = _matching(texts, rf"^[-+−]?\d{{1,3}}(\{other}\d{{3}}){{2,}}$")
        if ((fraction & ~either) | groups).any():
            marks.add(mark)
    return marks


def updated_format(
    text_format: TextFormat,
    texts: pa.Array,
    name: str,
    options: CsvSettings,
    separator: str,
    note_warning: NoteWarning,
    usual: str = "",
) -> TextFormat:
    """Return `text_format` with whatever these texts, from `trimmed_texts`, add to it.

    `usual` is the decimal mark of the other columns.
    """
    kind = text_format.kind or kind_of_texts(texts, options.date_format)
    if text_format.form or kind not in (NUMBER, TIMESTAMP, CATEGORY):
        return TextFormat(kind, text_format.form)
    if kind == CATEGORY:
        return TextFormat(kind, "" if _matching(texts.drop_null(), _CODE).all() else AS_WRITTEN)
    if kind == TIMESTAMP:
        return TextFormat(kind, date_format_of(texts, name, options.date_format, note_warning))
    if options.decimal and "decimal" not in options.inherited:
        return TextFormat(kind, options.decimal)
    if options.decimal and (separator != "," or _matching(texts, ",").any()):
        usual = usual or options.decimal
    return TextFormat(kind, _decimal_mark(texts, name, separator, usual, note_warning))


def are_plain_numbers(texts: pa.Array, has_no_commas: bool) -> bool:
    """Test quickly for the usual case: numbers that Arrow reads, with a decimal point."""
    try:
        texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    if any(map(_SURE_DECIMAL.search, first := texts[:20].to_pylist())):
        return True
    is_whole = any(map(str.isdigit, first)) and not pc.any(pc.match_substring(texts, ".")).as_py()
    return has_no_commas and is_whole


def _decimal_mark(
    texts: pa.Array, name: str, separator: str, usual: str, note_warning: NoteWarning
) -> str:
    marks = decimal_marks(texts)
    if len(marks) == 2:  # take the commoner, so that a value with the other is refused
        return max(".,", key=lambda mark: _matching(texts, rf"\{mark}\d*$").sum())
    if marks or usual:
        return marks.pop() if marks else usual
    for mark in ",.":
        if len(rows := np.flatnonzero(_matching(texts, rf"^[-+−]?\d+\{mark}\d+$"))):
            text = texts[rows[0]].as_py()
            problem = (
                f"in the column {name!r}, the mark in {text!r} may set off decimals "
                "or thousands. Name the decimal mark with "
                + csv_setting("decimal", ",")
                + " or '.'."
            )
            if mark == "," or separator == ";":
                raise BadValue(text, problem)
            # No writer of decimals gives both 1.250 and 500.
            mixed = _matching(texts, r"\.\d\d0$").any() and _matching(texts, r"^\d{3}$").any()
            if separator != "," or mixed:
                note_warning("A point was read as a decimal mark, but " + problem)
    return "." if separator == "," or _matching(texts, r"\.").any() else ""


def converted(
    array: pa.Array,
    column: Column,
    text_format: TextFormat,
    options: CsvSettings,
    note_warning: NoteWarning,
) -> Values:
    """Convert one column of a block, which is text unless Arrow could read it as numbers."""
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
        return _without_markers(arrow_values(array, False), options)
    if text_format.kind == NUMBER:
        numbers = _numbers(trimmed_texts(array, options), column.name, text_format.form, options)
        return _without_markers(numbers, options)
    codes, distinct = dictionary_of(array)
    if text_format.kind == CATEGORY:
        texts = [normalised(text) for text in distinct.to_pylist()]
        return Labels.of(codes, _levels(texts, column, text_format, options))
    texts = trimmed_texts(distinct, options)
    if text_format.kind == TIMESTAMP:
        numbers = seconds_of(texts, text_format.form)
        numbers = in_their_century(numbers, text_format.form, column.name, options, note_warning)
    else:
        numbers = np.array([_BOOLEANS.get((t or "").lower(), np.nan) for t in texts.to_pylist()])
    _require_all_parsed(texts, np.isnan(numbers), column.name, text_format, options)
    return np.append(numbers, np.nan)[codes]


def _levels(
    texts: list[str], column: Column, text_format: TextFormat, options: CsvSettings
) -> list[str | None]:
    """Return the level for each text, or None if it is missing.

    A level that the column has already keeps its spelling, and is missing only if stated so.
    """
    known = set(column.levels)
    absent = set(missing_texts(options, CATEGORY))
    if not options.keep_default_na:
        absent -= known.difference(options.na_values)
    levels = texts
    if text_format.form != AS_WRITTEN:
        spelt = {_whole(level): level for level in column.levels}
        levels = [t if t in known else spelt.get(whole := _whole(t), whole) for t in texts]
    return [
        None if text in absent or _whole(text) in options.na_values else level
        for text, level in zip(texts, levels, strict=True)
    ]


def _whole(text: str) -> str:
    """Rewrite a text such as 1.0 as 1. pandas writes whole codes as floats if any is missing."""
    if not _WHOLE_AS_FLOAT.fullmatch(text):
        return text
    value = Decimal(text.replace(",", "."))
    return str(int(value)) if value == int(value) else text


def _without_markers(numbers: pa.Array, options: CsvSettings) -> Values:
    """Replace the numbers in `na_values` by NaN, so that -999 also stands for -999.0."""
    markers = [float(text) for text in options.na_values if PLAIN_NUMBER.fullmatch(text)]
    return np.where(np.isin(numbers, markers), np.nan, numbers) if markers else numbers


def _numbers(texts: pa.Array, name: str, mark: str, options: CsvSettings) -> Floats:
    decimal, grouper = (",", ".") if mark == "," else (".", ",")
    groupers = f"[{grouper}{_GROUPERS}]" if mark else f"[{_GROUPERS}]"
    plain = pc.replace_substring(texts, "−", "-")
    grouped = _matching(plain, rf"^[-+]?[1-9]\d{{0,2}}({groupers}\d{{3}})+(\{decimal}\d*)?$")
    plain = pc.if_else(grouped, pc.replace_substring_regex(plain, groupers, ""), plain)
    if decimal == ",":
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
    _require_all_parsed(
        texts, ~_matching(plain, _EXACT_NUMBER), name, TextFormat(NUMBER, mark), options
    )
    return np.asarray(arrow_values(plain.cast(pa.float64()), False))


def _require_all_parsed(
    texts: pa.Array, failed: Mask, name: str, text_format: TextFormat, options: CsvSettings
) -> None:
    if len(rows := np.flatnonzero(failed & texts.is_valid().to_numpy(zero_copy_only=False))):
        text = texts[rows[0]].as_py()
        shown = text if len(text) < 60 else text[:57] + "…"
        form = ""
        if text_format.form and text_format != TextFormat(NUMBER, "."):
            what = "decimal mark" if text_format.kind == NUMBER else "format"
            form = f" with the {what} {text_format.form!r}"
        raise BadValue(
            text,
            f"the column {name!r} holds {text_format.kind}s{form}, and {shown!r} is not one. "
            + _remedy(shown, name, text_format, options),
        )


def _remedy(text: str, name: str, text_format: TextFormat, options: CsvSettings) -> str:
    dummies = "; or, for dummies, " + as_category(name) + "."
    if normalised(text) == name:
        return (
            "That is the header again, as when files are pasted together. Remove the row, or pass "
            "the files as a glob."
        )
    if text_format.kind == NUMBER and _WITH_UNIT.fullmatch(text):
        return "Save it as a plain number, with no unit, currency or brackets" + dummies
    if text_format.kind == TIMESTAMP and re.search(r"\d\D+\d", text):
        example = csv_setting("date_format", "%d/%m/%Y %H:%M")
        return "Correct it; or name the format, as with " + example + dummies
    markers = csv_setting("na_values", [*options.na_values, text])
    return "Correct it; or, if it marks a missing value, pass " + markers + dummies


def _matching(texts: pa.Array, pattern: str) -> Mask:
    matches = pc.match_substring_regex(texts, pattern).fill_null(False)
    return matches.to_numpy(zero_copy_only=False)
