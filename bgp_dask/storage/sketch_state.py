"""A sketch as plain values. A codec, such as `sketch_v1`, says how they are stored."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..arrays import Floats
from ..formula.encoding import Encoding
from ..options import JsonObject


@dataclass(frozen=True)
class SeededRun:
    """Rows that were sketched in one go. Segment i took its draws from the key (seed, i)."""

    seed: int
    method: str
    segments: int
    segment_rows: int
    identity: str = ""
    """Tells apart the runs of an exact sketch, which draw nothing and so may share a seed."""


@dataclass(frozen=True)
class Origin:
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
    csv_options: JsonObject | None

    @property
    def paths(self) -> list[str]:
        others = [
            [each] if isinstance(each, str) else each or [] for each in (self.b, self.weights)
        ]
        outside = [p for each in others for p in each if p.startswith("/") or "://" in p]
        return self.A + outside * self.separate


class Content(NamedTuple):
    """What tells a file under any name: its size, and digests of some of its bytes."""

    size: int
    head: str
    """Of its first 64 KiB."""
    whole: str
    """Of those, and as many from its middle and its end."""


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
    content: Content | None = None
    start: str = ""
    """The digest of its first rows, if they are varied enough to tell it in any format."""


@dataclass(frozen=True)
class Unfinished:
    """The rows before `rows_done`, which ends a segment, are in the sum. No others are."""

    rows_done: int
    rows: int
    absent_chunks: int


@dataclass(frozen=True, eq=False)
class SketchState:
    values: Floats
    """S·√w·[features − shift, targets − shift, any ones], with a dummy for every level.

    An exact sketch holds the square R factor of those columns instead.
    """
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
    runs: tuple[SeededRun, ...]
    sources: tuple[Origin, ...] = ()
    absorbed: tuple[Absorbed, ...] = ()
    unfinished: Unfinished | None = None

    @property
    def sketch_rows(self) -> int:
        return len(self.values)

    @property
    def exact(self) -> bool:
        return self.runs[0].method == "gram"
