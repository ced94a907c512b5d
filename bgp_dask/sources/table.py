"""What every kind of table offers: one file, store or frame with named columns."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import dask.array as da

from ..errors import InputError
from .encoding import Column
from .matrix import Part
from .selecting import match_name, suggestion
from .values import Chunk

if TYPE_CHECKING:
    from .levels import Tally

_CHUNK_BYTES, _LEAST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 16 * 2**20, 2**14, 2**17


class Run(ABC):
    """Some rows of a table's chosen columns, as a task sees them."""

    @abstractmethod
    def chunks(self, absent: set[str]) -> Iterator[Chunk]:
        """Yield the rows in order. A category comes as `Labels`, and all else as float64."""


class Table(ABC):
    rows: int | None = None
    """None until the columns are chosen and, for some kinds, the rows counted."""
    stamp = ""
    rows_like = ""
    """On a grid, a variable that is not read but whose points are to be the rows."""
    in_driver_memory = False
    is_vector = False
    reader_bytes = 0
    fed_row_bytes = 0
    chunk_rows = 1
    repeated: Collection[str] = ()
    """The chosen columns that lack a dimension of the grid, and so repeat along it."""
    arrays: Sequence[da.Array] = ()
    """The graphs that its runs depend on."""

    def __init__(
        self, label: str, name: str, names: Sequence[str], extras: Sequence[str] = ()
    ) -> None:
        """`extras`, such as indexes and coordinates, are used only when asked for by name."""
        self.label, self.name = label, name
        self.names, self.extras = tuple(names), frozenset(extras)
        self.partition: dict[str, str | None] = {}

    @property
    def described(self) -> str:
        return f"{self.label} ({self.name})" if self.name else self.label

    @property
    def part(self) -> Part:
        return Part(self.name, self.rows or 0, self.stamp)

    def own_name(self, name: str) -> str:
        """This table's spelling of a column's name."""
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

    def refusal_of_type(self, name: str, holds: Any) -> InputError:
        return InputError(
            f"The column {name!r} of {self.described} holds {holds}, not real numbers, times or "
            "text. Convert it, or leave it out with features."
        )

    @abstractmethod
    def kind(self, name: str) -> str:
        """Or "" if no value tells. Refuses a column that cannot be used."""

    def is_plain_text(self, name: str) -> bool:
        """Whether a category might be numbers that a stray word turned into text."""
        return True

    def choose(self, columns: Sequence[Column]) -> None:  # noqa: B027
        """Get ready to read these columns. Each has a kind only if the caller insists on one."""

    def counting_calls(self, columns: Sequence[Column], tally: "Tally") -> list[tuple[Any, ...]]:
        """While `rows` is None: tasks, as (function, *arguments), that count the rows.

        Each feeds what it reads to a `fresh` copy of the tally.
        """
        raise NotImplementedError

    def counted(self, results: list[Any]) -> list["Tally"]:
        """Takes those tasks' results and sets `rows`, unless it needs another round."""
        raise NotImplementedError

    def check_levels(self, column: Column, tally: "Tally") -> None:  # noqa: B027
        """Refuse, or warn of, levels that may have been misread."""

    @abstractmethod
    def run(self, columns: Sequence[Column], start: int, stop: int) -> Any:
        """A `Run`, or a Dask task that makes one."""


def chunk_rows(columns: int) -> int:
    """Enough to repay the work done once for each column of a chunk."""
    return min(_MOST_CHUNK_ROWS, max(_LEAST_CHUNK_ROWS, _CHUNK_BYTES // (8 * max(1, columns))))
