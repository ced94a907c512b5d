"""Hive partitions: the columns that a data set keeps in its folders' names, as in year=2024/."""

import contextlib
import datetime
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...io.listing import Entry, partition_of
from ...messages import as_category
from ..base import Source
from ..chunks import label_of
from ..columns import BOOLEAN, CATEGORY, NUMBER, PLAIN_NUMBER, TIMESTAMP, Constant
from ..names import match_name

_NULLS = frozenset({"NULL", "null", "nan", "NaN", "<NA>", "NaT"})
"""The texts that writers have used for a missing value, besides Hive's own marker."""
_NULLS_OUTSIDE_TEXT = _NULLS | {"", "None"}
_PADDED_CODE = re.compile(r"0[0-9]{2,}")
"""A code such as 007. A month or an hour, which has only two digits, does not match."""


class HiveKeys:
    """The partition keys of all listed files, so a key's kind does not depend on those opened."""

    def __init__(self, entries: Sequence[Entry], is_list: bool) -> None:
        paths = {entry.name: re.split(r"[/\\]", entry.name) for entry in entries}
        above = [partition_of(steps) for steps in paths.values()]
        everywhere = [key for key in above[0] if all(key in keys for keys in above)]
        self._values = {
            entry.name: {key: keys[key] for key in everywhere} | entry.partition
            for entry, keys in zip(entries, above, strict=True)
        }
        # A list of files is read as if the deepest folder that holds them all had been named.
        levels = zip(*paths.values(), strict=False)
        shared = next((i for i, steps in enumerate(levels) if len(set(steps)) > 1), -1)
        below = partition_of(paths[entries[0].name][shared:]) if is_list else {}
        self._outer = [k for k in everywhere if k not in below and k not in entries[0].partition]
        self._listed = set(everywhere) - set(entries[0].partition)

    def known_before_opening(self, entries: Sequence[Entry]) -> list[dict[str, Constant]]:
        """Return each file's keys, except values such as NULL, which need the file's metadata."""
        constants = self._constants(frozenset())
        return [
            {
                k: constants[k][text]
                for k, text in e.partition.items()
                if text not in _NULLS_OUTSIDE_TEXT
            }
            for e in entries
        ]

    def _constants(self, as_text: frozenset[str]) -> dict[str, dict[str | None, Constant]]:
        return {
            key: _constants_of_key(
                key, {each.get(key) for each in self._values.values()}, key in as_text
            )
            for key in {key for keys in self._values.values() for key in keys}
        }

    def add_to(self, sources: Sequence[Source], entries: Sequence[Entry]) -> None:
        """Add each file's keys to the constants of its source.

        A key above the folder that was named is used only when it is asked for by name.
        """
        as_text = frozenset().union(*(source.written_as_text for source in sources))
        constants = self._constants(as_text)
        for source, entry in zip(sources, entries, strict=True):
            own = self._values[entry.name]
            for key in sorted(own, key=self._outer.__contains__):
                if key in source.names or (key in self._listed and match_name(key, source.names)):
                    continue
                source.constants[key] = constants[key][own[key]]
                if key in self._outer:
                    source.extras |= {key}
                source.n_path_constants += key in self._listed


def _constants_of_key(
    key: str, texts: Collection[str | None], written_as_text: bool
) -> dict[str | None, Constant]:
    """Return the constant for each text of one key, all of one kind."""
    nulls = () if written_as_text else _NULLS_OUTSIDE_TEXT
    known = {text: _parsed(text) for text in texts if text is not None and text not in nulls}
    kinds = {constant.kind for constant in known.values()}
    kind = CATEGORY if len(kinds) > 1 else next(iter(kinds), "")
    warning = ""
    codes = [text for text in known if written_as_text or _PADDED_CODE.fullmatch(text)]
    if kind == NUMBER and codes:
        warning = (
            f"The folders such as {key}={min(codes)} were read as one column of numbers, but seem "
            "to have been written from text. For dummies, " + as_category(key) + "."
        )
    if kind == CATEGORY and not written_as_text and (words := _NULLS.intersection(texts)):
        warning = (
            f"The folder {key}={min(words)} was read as a level, but its writer may have meant a "
            f"missing value. If so, rename it {key}=__HIVE_DEFAULT_PARTITION__; if not, "
            + as_category(key)
            + "."
        )
    constants = {text: Constant(kind, math.nan, text, warning) for text in texts}
    if kind in (NUMBER, BOOLEAN, TIMESTAMP):
        constants = {text: Constant(kind, math.nan, None, warning) for text in texts}
        for text, constant in known.items():
            label = text if written_as_text else constant.label
            constants[text] = replace(constant, label=label, warning=warning, spelling=text)
    return constants


def _parsed(text: str) -> Constant:
    """Parse a folder's value, giving it the label that it would have had inside a file."""
    if PLAIN_NUMBER.fullmatch(text):
        return Constant(NUMBER, float(text), re.sub(r"(?<=\d)\.0+$", "", text))
    if text.lower() in ("true", "false"):
        return Constant(BOOLEAN, float(text.lower() == "true"), text.capitalize())
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with contextlib.suppress(ValueError):
            time = datetime.datetime.fromisoformat(text.removesuffix(" UTC"))
            utc = np.datetime64(time.replace(tzinfo=None)) - np.timedelta64(time.utcoffset() or 0)
            seconds = time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp()
            return Constant(TIMESTAMP, seconds, label_of(utc))
    return Constant(CATEGORY, math.nan, text)
