"""What runs on the workers during a read: feeding batches to accumulators, and merging totals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.blas import one_blas_thread
from ..engine.local import stop_if_cancelled
from ..engine.reduction import Partial, nbytes_of
from ..errors import InputError
from ..messages import remedy
from ..report.layout import size_text
from ..sources.base import ReadLog
from .accumulator import Accumulator
from .batching import BatchMaker, batch_rows, viewed_rows
from .checksums import Checksums, Hasher, Names
from .reads import Total, Totals
from .table import TableReader

FEWER_LEVELS = remedy(
    "Absorb or cluster by fewer levels, or use fewer columns",
    path="Use fewer folds, levels or columns",
)
_TOTAL_COPIES = 3
"""A merge holds two totals and makes a third."""


class TooManyLevels(InputError):
    """Sums that grow with the number of levels no longer fit in a task's memory."""


@dataclass(frozen=True, eq=False)
class TaskResult:
    """What some consecutive tasks of a read summed, and what they noticed as they did."""

    totals: Totals
    checksums: list[Checksums]
    """Each task's own."""
    logs: list[Sequence[ReadLog]]
    """For each task, the log of each input's reader."""
    stopped_early: bool


@dataclass(frozen=True, eq=False)
class ReadJob:
    """All that the tasks of one read have in common."""

    accumulators: Sequence[Accumulator[Any, Any]]
    hashed: Sequence[Names] = ()
    """The sets of variables to take a checksum of."""
    room: float = float("inf")
    """The memory that a thread has for the totals that grow with the levels."""

    @property
    def only_views(self) -> bool:
        """Whether its batches are nothing but views of what the readers yield."""
        return all(each.in_place and each.spec.is_plain for each in self.accumulators)

    @property
    def width(self) -> int:
        return max(each.width for each in self.accumulators)

    def run(self, reader: TableReader, position: int) -> Partial[TaskResult]:
        """Read one task's rows, and feed them to every accumulator."""
        accumulators, logs = self.accumulators, [ReadLog() for _ in reader.readers]
        makers = {
            spec: BatchMaker(spec, all(a.in_place for a in accumulators if a.spec is spec))
            for spec in {each.spec for each in accumulators}
        }
        rows = min(map(viewed_rows, makers)) if self.only_views else batch_rows(self.width)
        hasher, stopped_early = Hasher(self.hashed, reader.schema), False
        # The driver reports an overflow.
        with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
            states = [each.start(position) for each in accumulators]
            for stretch in reader.stretches(rows, logs):
                stop_if_cancelled()
                hasher.add(stretch)
                batches = {spec: maker.batch(stretch) for spec, maker in makers.items()}
                for each, state in zip(accumulators, states, strict=True):
                    batch = batches[each.spec]
                    if (batch := batch if each.in_place else batch.kept_rows).rows:
                        each.add(state, batch)
                        self._require_room(each, state)
                pairs = zip(accumulators, states, strict=True)
                if stopped_early := all(each.is_satisfied(state) for each, state in pairs):
                    break
            totals = tuple(
                Total(each.finish(states.pop(0)), makers[each.spec].counts) for each in accumulators
            )
        return Partial(TaskResult(totals, [hasher.checksums], [logs], stopped_early))

    def merge(self, earlier: TaskResult, later: TaskResult) -> TaskResult:
        """Return the result of two consecutive runs of tasks."""
        totals = []
        for each, one, other in zip(self.accumulators, earlier.totals, later.totals, strict=True):
            totals.append(one.merged(other, each.merge))
            self._require_room(each, totals[-1].value)
        return TaskResult(
            tuple(totals),
            earlier.checksums + later.checksums,
            earlier.logs + later.logs,
            earlier.stopped_early or later.stopped_early,
        )

    def _require_room(self, accumulator: Accumulator[Any, Any], state: object) -> None:
        if accumulator.grows:
            require_room(nbytes_of(state), self.room, lambda: accumulator.describe_size(state))


def require_room(nbytes: int, room: float, describe: Callable[[], str]) -> None:
    """Refuse a total of this size if a thread has no room to merge it. `describe` names it."""
    if (needed := _TOTAL_COPIES * nbytes) > room:
        raise TooManyLevels(
            f"The sums for {describe()} need at least {size_text(needed)} of memory in each "
            f"thread, which has {size_text(room)} for them. " + FEWER_LEVELS + ", or provide more "
            "memory per thread."
        )


def followed_by(then: Callable[[Any], Any], result: Partial[TaskResult]) -> Partial[TaskResult]:
    """Return a read's result with `then` applied to its first total."""
    first, *others = result.value.totals
    with one_blas_thread(), np.errstate(all="ignore"):
        return Partial(replace(result.value, totals=(first.with_value(then(first.value)), *others)))


def value_of_task(job: ReadJob, reader: TableReader, position: int) -> Partial[Any]:
    """Run one task of a job that has one accumulator, and return only what that summed."""
    return Partial(job.run(reader, position).value.totals[0].value)
