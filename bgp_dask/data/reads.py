"""How an estimator asks for sums.

An estimator is a generator. It yields the reads that it needs next, is sent their totals, and at
last returns its estimate. It need only write `total = yield from read(accumulator)`.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

from ..sources.base import Spans
from .accumulator import Accumulator
from .batching import RowCounts

T = TypeVar("T")
U = TypeVar("U")


class Share(NamedTuple):
    """The rows that one task reads, for a read that chooses its own tasks."""

    spans: Spans
    position: int = 0
    """The number that the first of them has for a seeded sketch, which counts on from there."""


@dataclass(frozen=True, eq=False)
class Read:
    """A request to sum some accumulators over a dataset's rows, reading them once."""

    accumulators: tuple[Accumulator[Any, Any], ...]
    shares: Sequence[Share] | None = None
    """The rows of each task. None stands for all the rows, which the dataset then cuts up."""
    stage: str | None = None
    """What a progress bar calls it, if not as the first accumulator does. "" shows nothing."""
    is_sample: bool = False
    """Whether it only guides the fit, so that it neither counts as a pass nor has a checksum.

    With no `shares`, a sample of rows that are not counted yet reads only the first partition.
    """
    is_last: bool = False
    """Whether no later read is expected, so that it need not spend time on a checksum.

    If one follows after all, it sums these accumulators again, and asks each if it `agrees`.
    """
    then: Callable[[Any], Any] | None = None
    """Work to do on the first accumulator's total, on a worker and not on the driver."""


@dataclass(frozen=True, eq=False)
class Total(Generic[T]):
    """What an accumulator summed, and how many rows went into it."""

    value: T
    counts: RowCounts

    @property
    def kept(self) -> int:
        return self.counts.kept

    def with_value(self, value: U) -> "Total[U]":
        """Return the same counts with another value."""
        return replace(cast(Total[U], self), value=value)

    def merged(self, later: "Total[T]", merge: Callable[[T, T], T]) -> "Total[T]":
        """Return the total of the rows of both."""
        return Total(merge(self.value, later.value), self.counts + later.counts)


Totals = tuple[Total[Any], ...]
"""One for each accumulator of a read."""
Steps = Generator[Sequence[Read], Sequence[Totals], T]
"""An estimator, or part of one, that returns a T. Reads that it yields together run together."""


def read(accumulator: Accumulator[Any, T], **options: Any) -> Steps[Total[T]]:
    """Ask for one accumulator to be summed, and return its total. The options are `Read`'s."""
    ((total,),) = yield [Read((accumulator,), **options)]
    return total
