"""Running a pass over a model's batches."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, TypeVar

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from ..accumulators.findings import warn_of_absent
from ..engine.blas import one_blas_thread
from ..engine.layout import BLOCK_BYTES, Resources
from ..engine.local import stop_if_cancelled
from ..engine.memory import resources_for
from ..engine.reduction import Partial, add_layer, add_tree
from ..engine.runner import Runner, Tasks, unique_name
from ..errors import InputError
from ..formula.spec import Model
from ..options import FormulaOptions
from ..report.layout import size_text
from ..sources.base import ReadLog, Spans
from .batch import Batch, Batches, LongIds, batch_rows, no_rows_left
from .table import Table, TableReader

T = TypeVar("T")
_MAX_TASK_ROWS, _MIN_TASK_ROWS = 2**23, 2**12
"""A task's result grows with the levels and not with its rows, so long tasks are cheaper."""
_BATCH_COPIES = 5
_RESULT_COPIES = 3
"""A merge holds two results and makes a third."""
_REMEDY = "Absorb or cluster by fewer levels, or use fewer columns"


class TooManyLevels(InputError):
    """What grows with the levels does not fit in memory."""


@dataclass(frozen=True)
class Budget:
    """The memory that a thread has for results."""

    room: float

    def require(self, nbytes: int, sizes: str) -> None:
        if _RESULT_COPIES * nbytes > self.room:
            raise TooManyLevels(
                f"The sums for {sizes} need at least {size_text(_RESULT_COPIES * nbytes)} of "
                f"memory in each thread, which has {size_text(self.room)} for them. {_REMEDY}, or "
                "provide more memory per thread."
            )


class ModelPass(ABC, Generic[T]):
    """As `Pass`. It gets only the kept rows, and neither method may change its arguments."""

    stage: ClassVar[str]

    def memory(self) -> int:
        """What a task is known to hold besides its batch."""
        return 0

    @abstractmethod
    def compute(self, batches: Iterator[Batch], budget: Budget) -> T: ...

    @abstractmethod
    def merge(self, earlier: T, later: T, budget: Budget) -> T: ...


@dataclass(frozen=True, eq=False)
class _Job(Generic[T]):
    each: ModelPass[T]
    model: Model
    drop_missing: bool
    width: int
    budget: Budget


@dataclass(frozen=True, eq=False)
class _Read(Generic[T]):
    value: T
    logs: list[ReadLog]

    def __sizeof__(self) -> int:
        return self.value.__sizeof__()


class ModelRuns:
    """Runs passes over one table, and counts them."""

    def __init__(self, table: Table, options: FormulaOptions, runner: Runner) -> None:
        self.table, self.options, self.runner = table, options, runner
        self.has_warned = False
        """Of absent chunks, which every pass meets again."""

    @property
    def reads(self) -> int:
        return self.table.source.reads

    def run(self, each: ModelPass[T], model: Model, width: int) -> Partial[T]:
        """`width` is that of the rows that it forms."""
        table, runner, (job, resources) = self.table, self.runner, self._job(each, model, width)
        total = self._uncounted(job) if table.rows is None else None
        if total is None:
            self.table = table = table.counted(runner.compute, runner.remote)
            spans = spans_of(table, resources.threads)
            total = self._total(job, [table.reader([span]) for span in spans])
        if not total.kept:
            raise no_rows_left(total.causes)
        if total.absent and self.options.absent_chunks == "warn" and not self.has_warned:
            warn_of_absent(Counter({table.source.label: len(total.absent)}))
        self.has_warned = True
        return total.with_value(total.value.value)

    def run_on(
        self, shares: Sequence[tuple[ModelPass[T], Spans]], model: Model, width: int, stage: str
    ) -> Partial[T]:
        """Only some of a counted table's rows, with a pass for each task. It is not counted."""
        (job, _), table, tasks = self._job(shares[0][0], model, width), self.table, Tasks()
        calls = ((_one_task, replace(job, each=each), table.reader(own)) for each, own in shares)
        leaves = add_layer(tasks, job.each.stage.split()[0], calls)
        root = add_tree(tasks, leaves, _merging(job))  # type: ignore[arg-type]
        total = self.runner.run(tasks, table.dask_arrays, [root], stage, leaves if stage else ())[0]
        return total.with_value(total.value.value)

    @property
    def threads(self) -> int:
        return self.runner.capacities()[0].threads

    def _job(self, each: ModelPass[T], model: Model, width: int) -> tuple[_Job[T], Resources]:
        fixed = each.memory() + _BATCH_COPIES * 8 * max(16, width) * batch_rows(max(16, width))
        resources = resources_for(
            lambda r: r.reader_bytes + fixed, self.table, self.runner, _REMEDY
        )
        budget = Budget(resources.task_memory - resources.reader_bytes - fixed + each.memory())
        return _Job(each, model, self.options.missing == "drop", width, budget), resources

    def _uncounted(self, job: _Job[T]) -> Partial[_Read[T]] | None:
        """None if the partitions were cut wrongly, or an error needs its row's true number."""
        try:
            total = self._total(job, self.table.partitions())
        except (LongIds, TooManyLevels):
            raise
        except InputError:
            return None
        self.table.source.counted(total.value.logs)
        return None if self.table.rows is None else total

    def _total(self, job: _Job[T], readers: list[Task]) -> Partial[_Read[T]]:
        if not readers:
            raise no_rows_left({})
        key, stage = unique_name("pass"), job.each.stage
        tasks: Tasks = {key: DataNode(key, job)}
        leaves = add_layer(tasks, stage.split()[0], ((_one_task, TaskRef(key), r) for r in readers))
        root = add_tree(tasks, leaves, Task(None, _merging, TaskRef(key)))  # type: ignore[arg-type]
        total = self.runner.run(tasks, self.table.dask_arrays, [root], stage, leaves)[0]
        self.table.source.reads += 1
        return total


def most_task_rows(table: Table, wanted: int | None = None) -> int:
    """It depends on the source alone."""
    if fed_row_bytes := sum(source.fed_row_bytes for source in table.sources):
        return max(1, BLOCK_BYTES // fed_row_bytes)
    return max(wanted or _MAX_TASK_ROWS, table.source.chunk_rows)


def spans_of(table: Table, threads: int, wanted: int | None = None) -> list[range]:
    n, most = table.rows or 0, most_task_rows(table, wanted)
    count = min(math.ceil(n / most / threads) * threads, math.ceil(n / min(most, _MIN_TASK_ROWS)))
    edges = {0, n}
    for row in (n * i // count for i in range(1, count)):
        near = table.chunk_start(row)
        edges.add(near if abs(near - row) < n / count / 8 else row)
    return [range(*pair) for pair in itertools.pairwise(sorted(edges))]


def _one_task(job: _Job[T], reader: TableReader) -> Partial[_Read[T]]:
    batches = Batches(job.model, job.drop_missing, reader, log := ReadLog(), job.width)

    def watched() -> Iterator[Batch]:
        for batch in batches:
            stop_if_cancelled()
            if (kept := batch.only(batch.kept)).rows:
                yield kept

    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):  # the driver reports it
        read = _Read(job.each.compute(watched(), job.budget), [log])
    absent = frozenset((0, key) for key in log.absent)
    return Partial(read, absent=absent, kept=batches.kept, causes=log.causes)


def _merging(job: _Job[T]) -> object:
    def merge(earlier: _Read[T], later: _Read[T]) -> _Read[T]:
        value = job.each.merge(earlier.value, later.value, job.budget)
        return _Read(value, earlier.logs + later.logs)

    return merge
