"""Heuristics that spot a category's levels that are really dates, amounts or variant spellings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_MAX_PLAIN_LEVELS, _MAX_CLOCK_LEVELS = 12, 48
"""The most levels that surprise nobody as dummies: a year's months, or a day's half hours."""
_AFFIXED = re.compile(r"(\D{0,16}?)[-+−]?(\d[\d.,'’ \u00a0\u202f]*\d|\d)(\D{0,16})")
_CURRENCY = re.compile(
    r"(?i:usd|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|rub|krw)"
    r"|SGD|HKD|AED|kr|Rs|Rp|zł|Kč"
)
_YEAR, _SMALL, _WORD = r"(?:1[89]|2[01])\d\d", r"[0-3]?\d", r"[^\W\d]{3,}"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\s*(?:[^\W\d]+\W+)??(?:{_YEAR}\D\s?{_SMALL}\D\s?{_SMALL}|{_SMALL}\W\s?{_SMALL}\W\s?{_YEAR}"
    rf"|{_SMALL}([-/]){_SMALL}\1\d\d|[0-3]\d\.[01]\d\.\d\d|{_YEAR}\d{{4}}T\d+"
    rf"|{_SMALL}\D{{0,4}}{_WORD}\D{{0,4}}{_YEAR}|{_WORD}\W+{_SMALL}\D{{1,4}}{_YEAR}"
    rf"|{_YEAR}\W*{_MONTH}\W*{_SMALL}|{_SMALL}\W*{_MONTH}\W*\d\d|{_MONTH}\W+{_SMALL}\W+\d\d)(?!\d)",
    re.I,
)
_CLOCK = re.compile(r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.I)


def lookalike_warning(levels: Sequence[str]) -> str:
    """Return a warning's clause if most levels look like dates, times or amounts, and otherwise "".

    The clause gives an example and the remedy.
    """
    for pattern, most, what in (
        (_DATE, _MAX_PLAIN_LEVELS, "dates"),
        (_CLOCK, _MAX_CLOCK_LEVELS, "times"),
    ):
        alike = [level for level in levels if pattern.match(level)]
        if len(alike) > max(most, len(levels) / 2):
            return (
                f"looks like {what}, such as {alike[0]!r}. For one slope, store them as {what} or, "
                "in a CSV, name their date_format in csv_options"
            )
    if amount := _example_amount(levels):
        return f"looks like amounts, such as {amount!r}. For one slope, store them as plain numbers"
    return ""


def _example_amount(levels: Sequence[str]) -> str | None:
    """Return an example if most levels look like amounts, such as "$5" or "12 kg", or else None.

    Amounts are numbers with a few distinct prefixes or suffixes. So is the label "store 12", so
    they must also have a currency, a unit, or decimal or thousands marks.
    """
    found = [match for match in map(_AFFIXED.fullmatch, levels) if match]
    affixes = Counter((m[1].strip(" (-+−"), m[3].strip(" )")) for m in found)
    if len(found) < 3 or 2 * len(found) <= len(levels) or len(affixes) > max(2, len(found) / 4):
        return None
    (before, after), _ = affixes.most_common(1)[0]
    has_sign = any(unicodedata.category(letter) == "Sc" for letter in before + after)
    is_money = has_sign or any(_CURRENCY.fullmatch(affix.rstrip(".")) for affix in (before, after))
    has_cents = all(re.search(r"[.,]\d\d$", match[2]) for match in found)
    has_marks = any(re.fullmatch(r"\d+[.,]\d+|\d{1,3}(\D\d{3})+([.,]\d+)?", m[2]) for m in found)
    is_code = len(before) == 1 and not after  # as v1.2 or E11.9
    is_lettered = len(found[0][3]) == 1 and after.isalpha()  # as 12a or 7B
    has_unit = (
        bool(after) and not before and not is_lettered and after not in ("st", "nd", "rd", "th")
    )
    is_many = len(found) > _MAX_PLAIN_LEVELS and (has_unit or (has_marks and not is_code))
    return found[0][0] if is_money or is_many or (has_cents and not is_code) else None


def variant_spellings(levels: Iterable[str]) -> list[tuple[str, str]]:
    """Return the pairs of levels that are probably one level spelt in two ways.

    They differ only in case, spacing, a final full stop, invisible characters or trailing zeros.
    """
    first: dict[str, str] = {}
    pairs = [(first.setdefault(_normalised(level), level), level) for level in levels]
    return [(one, other) for one, other in pairs if one != other]


def _normalised(level: str) -> str:
    shown = (c for c in unicodedata.normalize("NFKC", level) if c.isprintable() or c.isspace())
    text = re.sub(r"(?<=[^\W\d])\.$", "", " ".join("".join(shown).casefold().split()))
    # 1.10 may be the version after 1.9.
    if re.fullmatch(r"-?\d+\.(0*|\d*[1-9]\d0+|[02-9]0+)", text):
        return text.rstrip("0").rstrip(".")
    return text
