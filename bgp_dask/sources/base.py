"""The interface that every source offers the rest of the package.

A source is opened in steps: its names are known at once, `choose` settles what will be read, and
only then may its number of rows be known. Some sources learn that only by reading all their rows.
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
"""Ranges of rows, in the order in which they are to be read."""
Notes = set[tuple[str, str]]
"""Facts that were noticed while reading, each as (remark, subject)."""


@dataclass(frozen=True)
class Part:
    """One file or store of a source."""

    name: str
    """The absolute path, or the URL without credentials. It is "" for data in memory or Dask."""
    rows: int
    stamp: str = ""
    """A text that changes when the file does. It is empty for a zarr store that is not zipped."""


@dataclass(eq=False)
class ReadLog:
    """A record of what one reader found besides its rows, filled in as they are read."""

    absent: set[str] = field(default_factory=set)
    """The keys of chunks that the store lacks."""
    rows: int = 0
    fault: Exception | None = None
    """The error that stopped the read of a partition. The source decides whether to raise it."""
    details: object = None
    """Anything else that the source's `counted` method needs from this read."""


@dataclass(frozen=True)
class RowHint:
    """Facts from which a source on a grid works out which of its points are the rows."""

    targets: Sequence[str] = ()
    like: str = ""
    """A variable that is not read, but whose points are the rows."""
    shape: tuple[int, int] | None = None
    """The rows and columns of a target that is another input."""
    widths: Mapping[str, int] = field(default_factory=dict)
    """The width of each variable that is known to be a block."""


class Reader(ABC):
    """An object that a task uses to read some rows of a source's chosen columns."""

    @abstractmethod
    def pieces(self, log: ReadLog) -> Iterator[Piece]:
        """Yield the rows in order. Each piece lies in one span, and is valid until the next."""


class Source(ABC):
    """One file, store, frame or array, presented as named columns."""

    rows: int | None = None
    is_table = True
    """Whether it yields `Chunk`s of the chosen columns, and not 2-D arrays of all its columns."""
    named = True
    """Whether its columns have names of their own, and not just x0, x1, …"""
    is_vector = False
    in_driver_memory = False
    """Whether workers could get its rows only by being sent them."""
    stamp = ""
    hint = RowHint()
    has_lists = False
    """Whether `kind` can tell a BLOCK before any columns are chosen."""
    has_index = False
    """Whether its rows have labels."""
    wants_index = False
    """Whether `index` will be called."""
    is_paired = False
    """Whether its rows will be checked against those of other inputs."""
    is_shuffled = False
    """Whether its Dask graph shuffles rows."""
    written_as_text: Collection[str] = ()
    """The columns that its writer marked as text, including those kept in its folders' names."""
    n_path_constants = 0
    """How many of its `constants` come from folders in or above the paths that were given."""
    repeated: Collection[str] = ()
    """The chosen columns that lack a dimension of the grid, and so repeat along it."""
    arrays: Sequence[da.Array] = ()
    """The Dask arrays that its readers depend on."""
    reads = 0
    """How many full reads it took to open."""
    reader_bytes = 0
    """The memory that one reader needs."""
    dask_input_row_bytes = 0
    """The bytes of each row that the scheduler hands to a reader."""
    chunk_rows = 1
    """The most rows that may have to be decoded in order to read one."""
    edges: Sequence[int] = ()
    """The row at which each stored chunk begins, and then the number of rows. It is empty unless
    the chunks are uneven or must be handed to tasks."""
    is_fast_to_read = False
    """Whether any range of rows can be read at about the speed of memory."""
    stored_chunk_rows, fill_value = 0, 0.0
    """The chunk height and the fill value, if it is a zarr array."""

    def __init__(
        self, label: str, name: str, names: Sequence[str], extras: Collection[str] = ()
    ) -> None:
        """`label` is what messages call the input, and `name` is its path or URL, if any.

        `extras` are columns, such as indexes and coordinates, that are used only when named.
        """
        self.label, self.name = label, name
        self.names, self.extras = tuple(names), frozenset(extras)
        self.constants: dict[str, Constant] = {}
        """The columns that have one value and are not read, such as those of key=value folders."""
        self.notes: Notes = set()

    @abstractmethod
    def kind(self, name: str) -> str:
        """Return a column's kind, or "" if no value shows it. Refuse one that cannot be used."""

    @abstractmethod
    def reader(self, columns: Sequence[Column], spans: Spans) -> Reader | Task:
        """Return a reader of these columns and rows. `rows` must be known.

        A source whose rows come from a Dask graph returns a task that builds the reader.
        """

    def choose(self, columns: Sequence[Column]) -> None:  # noqa: B027
        """Get ready to read these columns. Each has a kind only if the caller insists on one."""

    def partitions(self, columns: Sequence[Column]) -> Sequence[Reader | Task]:
        """Return readers that together cover the rows in order, while `rows` is still None."""
        raise NotImplementedError

    def counted(self, logs: Sequence[ReadLog]) -> None:
        """Set `rows` from the partitions' logs, or leave it None to ask for another read."""
        raise NotImplementedError

    def block_width(self, name: str) -> int:
        """Return the width of a chosen BLOCK column, or 0 if no row shows it."""
        return 0

    def element_labels(self, name: str) -> Sequence[str]:
        """Return any labels of a chosen BLOCK's elements. An array gives those of its columns."""
        return ()

    def statistics(self, names: Collection[str]) -> Sequence[Mapping[str, Bounds]]:
        """Return the known bounds of these columns in each stored chunk (see `edges`), if any."""
        return ()

    def index(self) -> Index:
        """Return checksums of the rows' labels. `rows` must be known."""
        return {}

    def reorders(self) -> bool:
        """Return whether computing the source again could give its rows in another order."""
        return self.is_shuffled

    def read_here(self, column: Column) -> Iterator[Values]:
        """Read one column in this process, piece by piece. The source must not need a graph."""
        reader = cast(Reader, self.reader([column], [range(self.rows or 0)]))
        return (cast(Chunk, chunk).columns[0] for chunk in reader.pieces(ReadLog()))

    def first_width(self, column: Column) -> int:
        """Return the length of the first list that has values in a block column, or 0."""
        widths = (np.shape(block)[1] for block in self.read_here(column))  # type: ignore[arg-type]
        return next(filter(None, widths), 0)

    def chunk_start(self, row: int) -> int:
        """Return the start of a stored chunk nearest to `row`, from which no decoding is wasted."""
        if not self.edges:
            return min(self.rows or 0, round(row / self.chunk_rows) * self.chunk_rows)
        i = bisect.bisect_left(self.edges, row)
        return min(self.edges[max(0, i - 1) : i + 1], key=lambda edge: abs(edge - row))

    def is_plain_text(self, name: str) -> bool:
        """Return whether a category might be numbers that a stray word turned into text."""
        return True

    def time_zone(self, name: str) -> str | None:
        """Return the declared time zone of a column. Its values are read in UTC regardless."""
        return None

    def stored_type(self, name: str) -> object:
        """Return the NumPy or Arrow type of a column, or for CSV the `Types` that can hold it.

        The column must have a slot, and the rows must have been counted.
        """
        raise InputError(f"The columns of {self.label} cannot be kept. Leave keep out.")

    def check_parts(self, parts: Sequence["Source"]) -> None:  # noqa: B027
        """Warn of problems that show only across a table's parts, once they are counted."""

    def check_levels(self, column: Column, notes: Notes) -> None:  # noqa: B027
        """Refuse, or warn of, levels that may have been misread."""

    @property
    def described(self) -> str:
        """The label and the path, as a message names the source."""
        return f"{self.label} ({self.name})" if self.name else self.label

    def own_name(self, name: str) -> str:
        """Return this source's spelling of a column's name. Refuse an absent or repeated one."""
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
        """Return the error for a column whose type cannot be used."""
        return InputError(
            f"The column {name!r} of {self.described} holds {holds}, not real numbers, times or "
            "text. Convert it, or " + LEAVE_IT_OUT + "."
        )


class ArraySource(Source):
    """A real array of one or two dimensions, seen as rows × columns."""

    rows: int
    is_table = False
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
        self.rows, self.width, self.dtype = shape[0], math.prod(shape[1:]), dtype
        self.is_vector, self.named = len(shape) == 1, bool(names)
        super().__init__(label, "", names or [f"x{j}" for j in range(self.width)])

    def kind(self, name: str) -> str:
        return NUMBER

    def stored_type(self, name: str) -> object:
        return self.dtype

    def labelled(self, index: Callable[[], Index], columns: Sequence[str] = ()) -> Self:
        """Attach labels for the rows and columns, as a Series has, and return self."""
        self.has_index, self._index, self._column_labels = True, index, columns
        return self

    def index(self) -> Index:
        return self._index()

    def element_labels(self, name: str) -> Sequence[str]:
        return self._column_labels


def require_real(label: str, dtype: np.dtype) -> None:
    """Refuse a dtype that is not boolean, integer or floating-point."""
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
    """Yield (i, start, stop) wherever a span overlaps the rows from edges[i] to edges[i + 1].

    `start` and `stop` count from edges[i].
    """
    for span in spans:
        for i in range(max(0, bisect.bisect_right(edges, span.start) - 1), len(edges) - 1):
            top, bottom = edges[i], edges[i + 1]
            if top >= span.stop:
                break
            if bottom > top:
                yield i, max(span.start, top) - top, min(span.stop, bottom) - top
