"""Inference of Arrow types for values that are only text, in a CSV file or a folder's name."""

import pyarrow as pa
import pyarrow.compute as pc

from ..columns import CATEGORY
from .options import CsvSettings
from .values import missing_texts

_FORMS = {
    pa.int64(): r"0|-?[1-9]\d*",
    # Neither a code such as 007, nor an ID with more digits than a float64 keeps.
    pa.float64(): r"-?((0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d\d?)?|inf)",
    pa.bool_(): r"(?i:true|false)",
    pa.date32(): r"\d{4}-\d\d-\d\d",
    pa.timestamp("us"): r"\d{4}-\d\d-\d\d([ T][\d:.]+)?",
    pa.timestamp("us", "UTC"): r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[-+]\d\d:?\d\d)",
}
Types = tuple[pa.DataType, ...]
"""The types that can hold every value so far, narrowest first. If none can, they are text."""
ANY_TYPE: Types = tuple(_FORMS)


def as_written(cells: pa.Array, options: CsvSettings) -> pa.Array:
    """Return trimmed cells, with null for blanks and `na_values`. NA stays: it may be a code."""
    texts = pc.utf8_trim_whitespace(cells.cast(pa.string()))
    return _without(texts, ("", *options.na_values))


def types_holding(texts: pa.Array, among: Types = ANY_TYPE) -> Types:
    """Return those of the types `among` that can hold all the texts without loss."""
    if not among:
        return among
    known, left = _known(texts).drop_null(), []
    for each in among:
        if _has_form(known[:1], each) and _has_form(known, each):
            left.append(each)
    return tuple(left)


def in_common(ours: Types, theirs: Types) -> Types:
    """Return the types that are in both lists."""
    return tuple(each for each in ours if each in theirs)


def parsed(texts: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Convert texts to the wanted type, with null for the usual markers of a missing value."""
    return _known(texts).cast(wanted)


def _has_form(texts: pa.Array, wanted: pa.DataType) -> bool:
    try:
        texts.cast(wanted)
    except pa.ArrowInvalid:
        return False
    return pc.all(pc.match_substring_regex(texts, f"^({_FORMS[wanted]})$"), min_count=0).as_py()


def _known(texts: pa.Array) -> pa.Array:
    return _without(texts, missing_texts(CsvSettings(), CATEGORY))


def _without(texts: pa.Array, markers: tuple[str, ...]) -> pa.Array:
    return pc.if_else(pc.is_in(texts, pa.array(markers)), None, texts)
