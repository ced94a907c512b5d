"""A source, with the columns that are read from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dask.task_spec import Task

from ..sources.columns import CATEGORY, Column
from ..sources.concat import Concat
from .frames import Window
from .selections import EncodedSelection, Selection


@dataclass(frozen=True, eq=False)
class Input:
    source: Concat
    asked: tuple[Column, ...]
    """With only the kinds that the caller insists on."""
    columns: tuple[Column, ...]
    """With the kinds and levels found so far."""
    discovering: bool = False
    """Whether the read that fits also finds the levels. Until then, they have no dummies."""

    @classmethod
    def of(cls, source: Concat, asked: Sequence[Column]) -> "Input":
        """Each block among them becomes its elements."""
        chosen = source.chosen(asked)
        return cls(source, chosen, source.with_kinds(chosen))

    @property
    def rows(self) -> int:
        return self.source.rows or 0

    @cached_property
    def levels(self) -> dict[int, tuple[str, ...]]:
        return {j: each.levels for j, each in enumerate(self.columns) if each.kind == CATEGORY}

    def window(self, *spans: range) -> Task:
        """A task argument that becomes the `Window` on these rows."""
        return self.window_on(self.source.reader(self.columns, spans))

    def window_on(self, reader: Task) -> Task:
        return Task(None, Window, reader, None if self.discovering else self.levels)

    def knowing(self, levels: dict[str, tuple[str, ...]]) -> "Input":
        asked, columns = (
            tuple(replace(c, levels=levels.get(c.name, ())) for c in some)
            for some in (self.asked, self.columns)
        )
        return replace(self, asked=asked, columns=columns)

    def shipped(self) -> "Input":
        return replace(self, source=self.source.shipped(self.columns))

    def selection(self, place: int, indexes: Sequence[int], drop_first: bool = False) -> Selection:
        """The columns at `indexes` among those read. `place` is this input's among the design's."""
        source = self.source
        if source.by_columns:
            columns = self.knowing({}).columns if self.discovering else self.columns
            return EncodedSelection.of(place, source.label, columns, indexes, drop_first)
        positions = [self.columns[i].position for i in indexes]
        names = tuple(source.names[j] for j in positions) if source.named else None
        whole = positions == list(range(len(source.names)))
        return Selection(place, source.label, np.array(positions, np.intp), names, whole)
