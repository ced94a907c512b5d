"""The accumulator: anything that a read can sum."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, Generic, TypeVar, cast

from ..formula.spec import Spec
from .batch import Batch

S = TypeVar("S")
T = TypeVar("T")


class Accumulator(ABC, Generic[S, T]):
    """Something that a read sums over the rows of a spec. One read can feed any number of them.

    Each task calls `start`, then `add` for each of its batches, and then `finish`. The tasks'
    totals, of type T, are then merged in the order of their rows. S is the type of a task's state.

    An accumulator is sent to every task, and a task may run twice. So only `add` may change
    anything, and only its state.
    """

    spec: Spec
    stage: ClassVar[str]
    """What a progress bar calls the read."""
    in_place: ClassVar[bool] = False
    """Whether it takes the rows as they were read, with no copy. If not, it gets only kept rows.

    It must then give rows that are not kept no weight, and pass the sums of any numbers that it
    uses to `Batch.require_finite`, as they may not have been checked.
    """

    @abstractmethod
    def start(self, position: int) -> S:
        """Return the state of a task that has no rows yet, and whose first is at `position`."""

    @abstractmethod
    def add(self, state: S, batch: Batch) -> None:
        """Add the next batch to a task's state."""

    def finish(self, state: S) -> T:
        """Return a task's total, which by default is its state."""
        return cast(T, state)

    def merge(self, earlier: T, later: T) -> T:
        """Return the total of two consecutive totals, which by default is their sum."""
        return cast(T, operator.add(earlier, later))

    def of(self, batches: Iterable[Batch]) -> T:
        """Return the total of batches that are already in this process, such as a sample's."""
        state = self.start(0)
        for batch in batches:
            self.add(state, batch)
        return self.finish(state)

    def memory(self) -> int:
        """Return the bytes that a task is known to hold, besides its reader and its batch."""
        return 0

    @property
    def width(self) -> int:
        """How many columns it forms for each row, which decides how long a batch is."""
        spec = self.spec
        return spec.n_numbers + len(spec.lone_categories) + spec.n_outcomes + 1

    @property
    def grows(self) -> bool:
        """Whether its state grows with the levels that it meets, so that it may outgrow memory."""
        return False

    def describe_size(self, state: S | T) -> str:
        """Say what has made a state or a total so large, for the refusal of one that `grows`."""
        return "so many levels"

    def is_satisfied(self, state: S) -> bool:
        """Return whether it needs no more rows, so that its task may stop reading."""
        return False

    def agrees(self, total: T, again: T) -> bool:
        """Return whether two totals are of the same rows. Only `Read.is_last` makes this needed."""
        return False
