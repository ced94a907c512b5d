"""A sketch as plain values. These fields are the stored format: renaming one changes it."""

from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ..sources import Encoding
from ..sources.rows import Floats


@dataclass(frozen=True)
class Run:
    """Rows that were sketched in one go. Segment i took its draws from the key (seed, i)."""

    seed: int
    method: str
    segments: int
    segment_rows: int


@dataclass(frozen=True)
class Source:
    """How to open a source again. It holds no credentials."""

    A: list[str]
    b: str | list[str]
    weights: str | list[str] | None
    features: list[str]
    columns: int
    separate: bool
    """Whether b or the weights lie outside A, which makes all of A's parts one run of rows."""
    missing: str
    absent_chunks: str
    csv_options: dict[str, Any] | None

    @property
    def paths(self) -> list[str]:
        others = [
            [each] if isinstance(each, str) else each or [] for each in (self.b, self.weights)
        ]
        outside = [p for each in others for p in each if p.startswith("/") or "://" in p]
        return self.A + outside * self.separate


@dataclass(frozen=True)
class Absorbed:
    """A file or store whose first rows are in the sketch; or all those of a `separate` source."""

    names: list[str]
    rows: int
    stamp: str
    samples: list[list[Any]]
    """[first row, rows, digest] for a few short stretches."""
    source: int | None
    """Which source `update` follows it through. None if it was only appended."""


@dataclass(frozen=True)
class Unfinished:
    """The rows before `rows_done`, which ends a segment, are in the sum. No others are."""

    rows_done: int
    rows: int
    absent_chunks: int


@dataclass(frozen=True, eq=False)
class Record:
    values: Floats
    """S·√w·[features − shift, targets − shift, any ones], with a dummy for every level."""
    shift: Floats
    encoding: Encoding
    intercept: bool
    single_target: bool
    missing: str
    n_rows: int
    n_dropped: int
    constants: list[float] | None
    """The theorem rule's. None under the calibrated rule."""
    delta: float
    runs: tuple[Run, ...]
    sources: tuple[Source, ...] = ()
    absorbed: tuple[Absorbed, ...] = ()
    unfinished: Unfinished | None = None

    @property
    def sketch_rows(self) -> int:
        return len(self.values)

    def description(self) -> dict[str, Any]:
        """All but the values, for JSON. Seeds are text, as JSON readers round long numbers."""
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]} | {
            "shift": self.shift.tolist(),
            "encoding": self.encoding.to_dict(),
            "runs": [asdict(run) | {"seed": str(run.seed)} for run in self.runs],
            "sources": [asdict(source) for source in self.sources],
            "absorbed": [asdict(part) for part in self.absorbed],
            "unfinished": self.unfinished and asdict(self.unfinished),
        }

    @classmethod
    def described(cls, stored: dict[str, Any], values: Floats) -> "Record":
        rebuilt: dict[str, Any] = {
            "shift": np.array(stored["shift"], np.float64),
            "encoding": Encoding.from_dict(stored["encoding"]),
            "runs": tuple(Run(**run | {"seed": int(run["seed"])}) for run in stored["runs"]),
            "sources": tuple(Source(**source) for source in stored["sources"]),
            "absorbed": tuple(Absorbed(**part) for part in stored["absorbed"]),
            "unfinished": stored["unfinished"] and Unfinished(**stored["unfinished"]),
        }
        record = cls(values, **stored | rebuilt)
        named = len(record.encoding.feature_names) + len(record.encoding.targets)
        if not named == len(record.shift) == values.shape[1] - record.intercept or not record.runs:
            raise ValueError("its names, shifts and values do not match")
        return record
