"""A regression's data, checked and ready to be cut into tasks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..arrays import Floats
from ..errors import InputError
from ..formula.encoding import Encoding
from ..options import DataOptions
from ..sources.base import Part, Spans
from ..sources.concat import Concat
from ..sources.csv.options import stated
from .inputs import Input
from .roles import Roles
from .rows import ENDLESS, RowEncoder, RowStream


class Shape(NamedTuple):
    n: int
    d: int
    targets: int
    intercept: bool

    @property
    def width(self) -> int:
        return self.d + self.targets + self.intercept


@dataclass(frozen=True, eq=False)
class Design:
    roles: Roles
    options: DataOptions
    encoder: RowEncoder
    encoding: Encoding
    span: range
    """The source's rows that it has, kept or not. It counts its own from the first of these."""

    @classmethod
    def of(cls, roles: Roles, options: DataOptions, span: range, drop_first: bool) -> "Design":
        source = roles.inputs[0].source
        encoding = Encoding(
            features=roles.columns(roles.features),
            targets=roles.columns(roles.targets, "y"),
            weights=next(iter(roles.columns(roles.weights, "weights")), None),
            drop_first=drop_first,
            source_columns=source.stored_columns,
            named=source.named,
            column_labels=tuple(source.element_labels("")),
            csv_options=stated(options.csv_options),
        )
        parts = [roles.selection(r, drop_first) for r in (roles.features, roles.targets) if r]
        encoder = RowEncoder(
            parts=tuple(parts),
            intercept=options.intercept,
            shift=np.zeros(sum(len(part.columns) for part in parts)),
            refuse_absent=options.absent_chunks == "raise",
            weights=roles.selection(roles.weights) if roles.weights else None,
            drop_missing=options.missing == "drop",
        )
        return cls(roles, options, encoder, encoding, span)

    @property
    def n_rows(self) -> int:
        return len(self.span)

    @property
    def inputs(self) -> tuple[Input, ...]:
        return self.roles.inputs

    @property
    def sources(self) -> list[Concat]:
        """A comes first."""
        return [each.source for each in self.inputs]

    @property
    def shape(self) -> Shape:
        """A design with no target is planned for one."""
        d, targets = len(self.encoding.feature_names), len(self.encoding.targets) or 1
        return Shape(self.n_rows, d, targets, self.encoder.intercept)

    @property
    def parts(self) -> tuple[Part, ...]:
        """The files or stores of A that were opened, in order, each with all its rows."""
        return self.sources[0].parts

    @property
    def opening_passes(self) -> int:
        """The reads of the whole source that counting its rows and finding its levels took."""
        return self.sources[0].reads

    @property
    def dask_arrays(self) -> list[da.Array]:
        """The graphs that tasks from `rows` depend on."""
        return [array for source in self.sources for array in source.arrays]

    def rows(self, start: int, stop: int) -> Task:
        """A task argument that becomes the `RowStream` of these rows."""
        return self.stream([self.span[start:stop]], start)

    def stream(self, spans: Spans, position: int = 0) -> Task:
        """As `rows`, for stretches of the source's rows, which it numbers from `position`."""
        windows = [each.window(*spans) for each in self.inputs]
        return Task(None, RowStream, self.encoder, tuple(spans), position, *windows)

    def uncounted_partitions(self) -> list[Task]:
        """Streams that pair the inputs' own partitions. Any that differ in length are refused."""
        windows = [
            [each.window_on(reader) for reader in each.source.partitions(each.columns)]
            for each in self.inputs
        ]
        if len(set(map(len, windows))) > 1:
            raise InputError("The inputs are not cut alike.")
        return [
            Task(None, RowStream, self.encoder, (ENDLESS,), 0, *own)
            for own in zip(*windows, strict=True)
        ]

    def shifted(self, shift: Floats) -> "Design":
        return replace(self, encoder=replace(self.encoder, shift=shift))
