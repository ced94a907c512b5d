"""What every source offers the rest of the package.

A source is opened in steps: its names are known at once, `choose` settles what will be read, and
only then may its rows be known. Some sources learn that number only from a read of them all.
"""

import bisect
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, cast

import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..errors import InputError
from ..messages import LEAVE_IT_OUT
from .bounds import Bounds
from .chunks import Chunk, Piece, Values
from .columns import NUMBER, Column, Constant
from .indexes import Index
from .names import match_name, suggestion

Spans = Sequence[range]
"""Stretches of rows, in the order in which they are to be read."""
Notes = set[tuple[str, str]]
"""What reading noticed, as (remark, subject)."""


@dataclass(frozen=True)
class Part:
    """One file or store of a source."""

    name: str
    """Its absolute path, or its URL without credentials. Empty for data in memory or in Dask."""
    rows: int
    stamp: str = ""
    """Changes when a file does. Empty for a zarr store that is not zipped."""


@dataclass(eq=False)
class ReadLog:
    """What one reader found besides its rows. It is filled in as they are read."""

    absent: set[str] = field(default_factory=set)
    """The keys of chunks that the store lacks."""
    rows: int = 0
    causes: Counter[str] = field(default_factory=Counter)
    """How many rows a formula left out, and why."""
    fault: Exception | None = None
    """What stopped the read of a partition. Its source decides whether that is real."""
    details: object = None
    """For the source's own `counted`."""


@dataclass(frozen=True)
class RowHint:
    """What tells a source on a grid which of its points are the rows."""

    targets: Sequence[str] = ()
    like: str = ""
    """A variable that is not read, but whose points are the rows."""
    shape: tuple[int, int] | None = None
    """The rows and columns of a target that is another input."""
    widths: Mapping[str, int] = field(default_factory=dict)
    """Of the variables that are known to be blocks."""


class Reader(ABC):
    """Some rows of a source's chosen columns, as a task sees them."""

    @abstractmethod
    def pieces(self, log: ReadLog) -> Iterator[Piece]:
        """Yield the rows in order. A piece is valid until the next, and lies within one span."""


class Source(ABC):
    """One file, store, frame or array."""

    rows: int | None = None
    by_columns = True
    """Whether it yields `Chunk`s of the chosen columns. If not, 2-D arrays of all its columns."""
    named = True
    """Whether the names are its own, or only x0, x1, …"""
    is_vector = in_driver_memory = False
    stamp = ""
    hint = RowHint()
    has_lists = False
    """Whether `kind` can tell a BLOCK before any columns are chosen."""
    has_index = wants_index = False
    """Whether its rows have labels, and whether `index` is yet to be called."""
    is_paired = is_shuffled = False
    """Whether it is yet to be checked against other inputs, and whether its graph shuffles rows."""
    written_as_text: Collection[str] = ()
    """Columns that its writer noted as text, though they may be in its folders' names."""
    implied = 0
    """How many of its `constants` come from folders in or above the paths that were given."""
    repeated: Collection[str] = ()
    """The chosen columns that lack a dimension of the grid, and so repeat along it."""
    arrays: Sequence[da.Array] = ()
    """The graphs that its readers depend on."""
    reads = reader_bytes = fed_row_bytes = 0
    """`reads` counts those of all its rows that opening it took. See `Resources` for the others."""
    chunk_rows = 1
    """Reading any row may decode this many."""
    edges: Sequence[int] = ()
    """Where its chunks begin and the last ends, if they are uneven or must be handed to tasks."""
    reads_raw = False
    """Whether any stretch of rows can be read at about the speed of memory."""
    stored_chunk_rows, fill_value = 0, 0.0
    """Of a zarr array."""

    def __init__(
        self, label: str, name: str, names: Sequence[str], extras: Collection[str] = ()
    ) -> None:
        """`extras`, such as indexes and coordinates, are used only when asked for by name."""
        self.label, self.name = label, name
        self.names, self.extras = tuple(names), frozenset(extras)
        self.constants: dict[str, Constant] = {}
        """Columns that are not read, such as the key=value folders above it."""
        self.notes: Notes = set()

    @abstractmethod
    def kind(self, name: str) -> str:
        """Or "" if no value tells. Refuses a column that cannot be used."""

    @abstractmethod
    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader | Task:
        """Once `rows` is known. A Dask task stands for a reader that must be handed its rows."""

    def choose(self, columns: Sequence[Column]) -> None:  # noqa: B027
        """Get ready to read these columns. Each has a kind only if the caller insists on one."""

    def partitions(self, columns: Sequence[Column]) -> Sequence[Reader | Task]:
        """While `rows` is None: readers that cover the rows in order, however many each has."""
        raise NotImplementedError

    def counted(self, logs: Sequence[ReadLog]) -> None:
        """Takes the partitions' logs and sets `rows`, unless they must be cut and read again."""
        raise NotImplementedError

    def block_width(self, name: str) -> int:
        """Of a chosen BLOCK, or 0 if no row tells."""
        return 0

    def element_labels(self, name: str) -> Sequence[str]:
        """Of a chosen BLOCK, or with "" of an array's columns, if they have labels."""
        return ()

    def statistics(self, names: Collection[str]) -> Sequence[Mapping[str, Bounds]]:
        """What is known of these columns between each two `edges`, if anything."""
        return ()

    def index(self) -> Index:
        """Once `rows` is known."""
        return {}

    def reorders(self) -> bool:
        """Whether computing it again could give its rows in another order."""
        return self.is_shuffled

    def read_here(self, column: Column) -> Iterator[Values]:
        """One column, a piece at a time. Not for a source that depends on a graph."""
        reader = cast(Reader, self.reader([column], [range(self.rows or 0)]))
        return (cast(Chunk, chunk).columns[0] for chunk in reader.pieces(ReadLog()))

    def first_width(self, column: Column) -> int:
        """A block that is read with no width has that of its first row with values."""
        return next(filter(None, (np.shape(block)[1] for block in self.read_here(column))), 0)  # type: ignore[arg-type]

    def chunk_start(self, row: int) -> int:
        """The nearest row from which reading wastes nothing."""
        if not self.edges:
            return min(self.rows or 0, round(row / self.chunk_rows) * self.chunk_rows)
        i = bisect.bisect_left(self.edges, row)
        return min(self.edges[max(0, i - 1) : i + 1], key=lambda edge: abs(edge - row))

    def is_plain_text(self, name: str) -> bool:
        """Whether a category might be numbers that a stray word turned into text."""
        return True

    def time_zone(self, name: str) -> str | None:
        """The one that a column of times is declared in. Its values are read in UTC regardless."""
        return None

    def stored_type(self, name: str) -> object:
        """Of a counted column with a slot: a NumPy or Arrow type, or the `Types` of its texts."""
        raise NotImplementedError

    def check_parts(self, parts: Sequence["Source"]) -> None:  # noqa: B027
        """Once it and the other parts of its table are counted, warn of what only all can show."""

    def check_levels(self, column: Column, notes: Notes) -> None:  # noqa: B027
        """Refuse, or warn of, levels that may have been misread."""

    @property
    def described(self) -> str:
        return f"{self.label} ({self.name})" if self.name else self.label

    def own_name(self, name: str) -> str:
        """This source's spelling of a column's name."""
        own = name if name in self._counts else match_name(name, self.names)
        if own is None:
            raise InputError(
                f"{self.described} has no column {name!r}. {suggestion(self.names, name)}"
            )
        if self._counts[own] > 1:
            raise InputError(f"{self.described} has two columns called {own!r}. Rename one.")
        return own

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.names)

    def refusal_of_type(self, name: str, holds: object) -> InputError:
        return InputError(
            f"The column {name!r} of {self.described} holds {holds}, not real numbers, times or "
            "text. Convert it, or " + LEAVE_IT_OUT + "."
        )


class ArraySource(Source):
    """A real array of one or two dimensions, seen as rows × columns."""

    rows: int
    by_columns = False
    _column_labels: Sequence[str] = ()

    def __init__(
        self,
        label: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        names: Sequence[str] | None = None,
    ) -> None:
        require_real(label, dtype)
        if len(shape) not in (1, 2):
            raise InputError(
                f"{label} has {len(shape)} dimensions (shape {shape}). "
                "Reshape it to one row per observation, or name it as a Dataset's variable."
            )
        self.rows, self.width, self._dtype = shape[0], math.prod(shape[1:]), dtype
        self.is_vector, self.named = len(shape) == 1, bool(names)
        super().__init__(label, "", names or [f"x{j}" for j in range(self.width)])

    def kind(self, name: str) -> str:
        return NUMBER

    def stored_type(self, name: str) -> object:
        return self._dtype

    def labelled(self, index: Callable[[], Index], columns: Sequence[str] = ()) -> Self:
        """For the values of a Series or a DataArray, or an array with coordinates beside it."""
        self.has_index, self._index, self._column_labels = True, index, columns
        return self

    def index(self) -> Index:
        return self._index()

    def element_labels(self, name: str) -> Sequence[str]:
        return self._column_labels


def require_real(label: str, dtype: np.dtype) -> None:
    if dtype.kind in "biuf":
        return
    if dtype.kind == "c":
        problem = "complex numbers. Fit the real and imaginary parts as separate real columns"
    elif dtype.kind in "mM":
        problem = "dates or durations. Convert them to numbers, such as seconds"
    else:
        problem = "text or other objects. Convert numbers to floats and categories to dummies"
    raise InputError(f"{label} ({dtype}) holds {problem}.")


def overlaps(edges: Sequence[int], spans: Spans) -> Iterator[tuple[int, int, int]]:
    """Each stretch between edges that has some of these rows, and which of its own they are."""
    for span in spans:
        for i in range(max(0, bisect.bisect_right(edges, span.start) - 1), len(edges) - 1):
            top, bottom = edges[i], edges[i + 1]
            if top >= span.stop:
                break
            if bottom > top:
                yield i, max(span.start, top) - top, min(span.stop, bottom) - top
