"""The records that describe a sketch. A codec, such as `sketch_v1`, says how they are stored."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..arrays import Floats
from ..formula.encoding import Encoding
from ..options import JsonObject


@dataclass(frozen=True)
class SeededRun:
    """A run of rows sketched in one go. Segment i took its draws from the key (seed, i)."""

    seed: int
    method: str
    segments: int
    segment_rows: int
    identity: str = ""
    """A name that tells apart an exact sketch's runs, which draw nothing and may share a seed."""


@dataclass(frozen=True)
class SourceArguments:
    """The arguments with which a sketch's source can be opened again, without any credentials."""

    A: list[str]
    b: str | list[str]
    weights: str | list[str] | None
    features: list[str]
    columns: int
    """The number of columns that A had, including those that were not sketched."""
    separate: bool
    """Whether b or the weights lie outside A, which makes all of A's parts one run of rows."""
    missing: str
    absent_chunks: str
    csv_options: JsonObject | None

    @property
    def paths(self) -> list[str]:
        """The paths of A, and of b and the weights where those lie outside it."""
        if not self.separate:
            return list(self.A)
        others = [
            [each] if isinstance(each, str) else each or [] for each in (self.b, self.weights)
        ]
        outside = [p for each in others for p in each if p.startswith("/") or "://" in p]
        return self.A + outside


class ContentFingerprint(NamedTuple):
    """A fingerprint that identifies a file under any name: its size, and digests of some bytes."""

    size: int
    head: str
    """The digest of the file's first 64 KiB."""
    whole: str
    """The digest of the file's first, middle and last 64 KiB."""


@dataclass(frozen=True)
class SketchedFile:
    """A record of a file or store whose first `rows` rows are in the sketch.

    For a `separate` source, one record covers all the files in `names`.
    """

    names: list[str]
    rows: int
    stamp: str
    """A mark of the file's version when it was sketched, or "" if it has none."""
    samples: list[list[Any]]
    """A list of [first row, rows, digest] for a few short stretches of rows."""
    source: int | None
    """The index of the source in which `update` looks for it, or None if it was only appended."""
    content: ContentFingerprint | None = None
    start: str = ""
    """The digest of its first rows, if they are varied enough to identify it in any format."""


@dataclass(frozen=True)
class CheckpointProgress:
    """A checkpoint's progress: the sketch has just the rows before `rows_done`, a segment's end."""

    rows_done: int
    rows: int
    absent_chunks: int


@dataclass(frozen=True, eq=False)
class SketchState:
    """All that is stored of a sketch: its values, its columns, and where its rows came from."""

    values: Floats
    """The matrix S·√w·[features − shift, targets − shift, any ones], with a dummy for every level.

    S is the sketch operator, and w the rows' weights.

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
    """The theorem rule's constants C and c₀, or None under the calibrated rule."""
    delta: float
    runs: tuple[SeededRun, ...]
    sources: tuple[SourceArguments, ...] = ()
    files: tuple[SketchedFile, ...] = ()
    """A record of each file whose rows are in the sketch."""
    unfinished: CheckpointProgress | None = None

    @property
    def sketch_rows(self) -> int:
        return len(self.values)

    @property
    def exact(self) -> bool:
        return self.runs[0].method == "gram"
