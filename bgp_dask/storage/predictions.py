"""What the formats for predictions have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..arrays import Floats
from ..io.drafts import Draft
from ..options import JsonObject

RECORD = "bgp_dask"
"""The key under which an output holds its counts."""


class Scored(NamedTuple):
    """Consecutive rows."""

    predictions: Floats
    """A column for each target, with NaN for a row that has none."""
    kept: Sequence[Any]
    """Arrow arrays."""


class Written(NamedTuple):
    keys: list[str]
    with_nulls: frozenset[str] = frozenset()
    """The kept columns in which a null was met, if the format must be told."""


@dataclass(frozen=True, eq=False)
class Layout(ABC):
    seal: ClassVar[str]
    """The file without which no reader takes the output."""
    kept: Mapping[str, Any]
    """Each kept column's Arrow type."""
    predicted: Sequence[str]
    rows: int

    @property
    def step(self) -> int:
        """Each task must start at a multiple of this many rows."""
        return 1

    @abstractmethod
    def write(self, draft: Draft, part: int, span: range, rows: Iterator[Scored]) -> Written:
        """In a task."""

    @abstractmethod
    def closing(self, with_nulls: frozenset[str], record: JsonObject) -> dict[str, bytes]:
        """The files that describe the rest, and last the seal."""

    @staticmethod
    @abstractmethod
    def record_in(seal: bytes) -> JsonObject: ...
