"""The interface that each file format for predictions implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ..arrays import Floats
from ..io.drafts import Draft
from ..options import JsonObject

COUNTS_KEY = "bgp_dask"
"""The metadata key under which an output records its counts."""


class PredictedRows(NamedTuple):
    """The predictions for some consecutive rows, and the input columns that are kept with them."""

    predictions: Floats
    """A matrix with a column for each target, and NaN for a row that has no prediction."""
    kept: Sequence[Any]
    """An Arrow array for each kept column."""


class WrittenFiles(NamedTuple):
    """The names of the files that one task wrote."""

    keys: list[str]
    with_nulls: frozenset[str] = frozenset()
    """The kept columns in which a null was met, if the format must be told."""


@dataclass(frozen=True, eq=False)
class PredictionWriter(ABC):
    """A writer of predictions in one file format, for an output of `rows` rows."""

    marker_file: ClassVar[str]
    """The name of the file that is written last, and marks the output as complete."""
    kept: Mapping[str, Any]
    """Each kept column's Arrow type."""
    predicted: Sequence[str]
    """The names of the columns of predictions."""
    rows: int

    @property
    def row_alignment(self) -> int:
        """Each task must start at a multiple of this many rows."""
        return 1

    @abstractmethod
    def write(
        self, draft: Draft, part: int, span: range, rows: Iterator[PredictedRows]
    ) -> WrittenFiles:
        """Write the rows of `span` into the draft. This runs in the task numbered `part`."""

    @abstractmethod
    def metadata_files(self, with_nulls: frozenset[str], record: JsonObject) -> dict[str, bytes]:
        """Return the metadata files' contents by name, in writing order, ending with the marker."""

    @staticmethod
    @abstractmethod
    def read_counts(marker: bytes) -> JsonObject:
        """Return the counts that `metadata_files` recorded, given the marker file's contents."""
