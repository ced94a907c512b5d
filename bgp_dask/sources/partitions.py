"""The columns that a data set keeps in its folders' names, as in year=2024/."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .encoding import BOOLEAN, CATEGORY, NUMBER, PLAIN_NUMBER, TIMESTAMP, Column
from .values import Chunk, Labels, values_of


@dataclass(frozen=True, eq=False)
class Constants:
    """The columns that a part takes from its folders' names, by their index among those read."""

    values: dict[int, Any] = field(default_factory=dict)

    def own(self, columns: Sequence[Column]) -> list[Column]:
        return [column for j, column in enumerate(columns) if j not in self.values]

    def added_to(self, chunk: Chunk) -> Chunk:
        if not self.values:
            return chunk
        columns = list(chunk.columns)
        for j, value in sorted(self.values.items()):
            if isinstance(value, float):
                columns.insert(j, np.full(chunk.rows, value))
            else:
                columns.insert(j, Labels.of(np.zeros(chunk.rows, np.int32), [value]))
        return Chunk(chunk.rows, columns)


def kind_of_keys(texts: Collection[str | None]) -> str:
    known = [text for text in texts if text is not None]
    if all(map(PLAIN_NUMBER.fullmatch, known)):
        return NUMBER if known else ""
    if all(text.lower() in ("true", "false") for text in known):
        return BOOLEAN
    return TIMESTAMP if all(_time(text) is not None for text in known) else CATEGORY


def number_of_key(text: str | None) -> float:
    if text is None or PLAIN_NUMBER.fullmatch(text):
        return float(text or "nan")
    seconds = _time(text)
    return float(text.lower() == "true") if seconds is None else seconds


def _time(text: str) -> float | None:
    if text.count("-") != 2:
        return None
    try:
        times = np.array([np.datetime64(text.removesuffix("Z"))])
    except ValueError:
        return None
    return float(np.asarray(values_of(times, False))[0])
