"""The one runner of reads."""

import contextvars
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from dask.task_spec import Task, TaskRef
from dask.typing import Key

from ..engine.layout import BATCH_BYTES, Layout, Resources, read_layout
from ..engine.memory import FEWER_COLUMNS, resources_for
from ..engine.reduction import add_layer, add_tree, shared
from ..engine.runner import Runner, Tasks
from ..errors import InputError, warn
from ..messages import setting
from .accumulator import Accumulator
from .batching import LongIds, batch_rows
from .checksums import (
    ChecksumHistory,
    Checksums,
    Names,
    changed_data_error,
    sum_of_checksums,
    variable_sets,
)
from .inputs import can_count_while_reading
from .partitions import max_task_rows, task_spans
from .reads import Read, Share, Steps, Totals
from .table import Table, require_same_rows
from .tasks import FEWER_LEVELS, ReadJob, TaskResult, TooManyLevels, followed_by, value_of_task

T = TypeVar("T")
_ALL_ROWS = "all"
_BATCH_COPIES, _MIN_WIDTH = 5, 16
"""Working out a formula holds about this many arrays of the size of its batch."""


class Dataset:
    """A table and the machines that read it, for the length of one fit.

    Every read of a fit goes through it. So it alone counts the rows and the passes, cuts the work
    into tasks that fit in memory, and notices data that changes from one read to the next.
    """

    def __init__(
        self, table: Table, runner: Runner, absent_chunks: str = "warn", may_be_empty: bool = False
    ) -> None:
        """Unless it `may_be_empty`, a read of all the rows that keeps none of them is refused."""
        self.table, self.runner = table, runner
        self.absent: set[tuple[str, str]] = set()
        """The chunks that a zarr store lacked, as (the input's label, the chunk's key)."""
        self._warns_of_absent, self._may_be_empty = absent_chunks == "warn", may_be_empty
        self._is_counted, self._own_passes = False, 0
        self._history = ChecksumHistory()
        self._partial_pass: list[tuple[int, Checksums]] = []
        """The row count and the checksums of each share so far of a pass that comes in shares."""
        self._spans_seen: set[tuple[range, ...]] = set()
        """The rows of every share since the last whole read, so that none is counted twice."""
        self._unhashed: tuple[Read, Totals] | None = None
        """A read that took no checksum, as it expected to be the last, with its totals."""
        if not can_count_while_reading(table.inputs, runner):
            self.count()

    @property
    def rows(self) -> int | None:
        """How many rows there are, kept or not. Some sources know that only after a read."""
        return self.table.rows

    @property
    def passes(self) -> int:
        """How often all the rows have been read, including to count them."""
        return self.table.source.reads + self._own_passes

    @property
    def label(self) -> str:
        """What messages call the data."""
        return self.table.source.label

    @property
    def threads(self) -> int:
        return self.runner.capacities()[0].threads

    def count(self) -> int:
        """Return how many rows there are, and read the source to count them if need be."""
        if not self._is_counted:
            table = self.table.counted(self.runner)
            require_same_rows(table.sources)
            self.table = table.shipped() if self.runner.remote else table
            self._is_counted = True
        return self.table.rows or 0

    def within(self, rows: range) -> "Dataset":
        """Return a dataset of only these rows, whose absent chunks are noted here."""
        part = Dataset(self.table.within(rows), self.runner, may_be_empty=True)
        part.absent = self.absent
        return part

    def reduce(self, *accumulators: Accumulator[Any, Any]) -> Totals:
        """Read all the rows once, and return the total of each accumulator."""
        return self._perform([Read(accumulators)])[0]

    def run(self, estimator: Steps[T]) -> T:
        """Do each read that an estimator asks for, and return its result."""
        return self.run_together([estimator])[0]

    def run_together(self, estimators: Sequence[Steps[T]]) -> list[T]:
        """Run several estimators in step, so that those which want all the rows share each read."""
        contexts = [contextvars.copy_context() for _ in estimators]  # for NumPy's error states
        replies: dict[int, Any] = dict.fromkeys(range(len(estimators)))
        results: dict[int, T] = {}
        try:
            while replies:
                asked: dict[int, Sequence[Read]] = {}
                for i, reply in replies.items():
                    try:
                        asked[i] = contexts[i].run(_resume, estimators[i], reply)
                    except StopIteration as end:
                        results[i] = end.value
                replies = reply = {}  # frees the last totals before the next are summed
                replies |= self._answers(asked)
        finally:
            for context, estimator in zip(contexts, estimators, strict=True):
                context.run(estimator.close)
        return [results[i] for i in range(len(estimators))]

    def add_tasks(self, tasks: Tasks, read: Read) -> list[Key]:
        """Add a task for each of a read's shares to a lazy graph, and return their keys.

        Each task gives a `Partial` of the total of the read's one accumulator.
        """
        calls = (
            (value_of_task, ReadJob(read.accumulators), *r) for r in self._readers(read.shares)
        )
        return add_layer(tasks, read.accumulators[0].stage, calls)

    def require_memory(self, *accumulators: Accumulator[Any, Any]) -> float:
        """Refuse accumulators that a task has no room for, or return the room for their totals."""
        return self._plan_tasks(ReadJob(accumulators), self.table)[0].room

    def warn_of_absent_chunks(self, before_resuming: int = 0) -> None:
        """Warn of the chunks that the reads so far found absent, unless the user expects them."""
        if not self._warns_of_absent:
            return
        counts = Counter(label for label, _ in self.absent)
        counts += Counter({"the rows before the checkpoint": before_resuming})
        for label, count in sorted(counts.items()):
            warn(
                f"{count:,} chunk{'s' * (count > 1)} absent from the store of {label} read as its "
                "fill value. That is right for a sparse store, and wrong for an unfinished one. "
                "Pass " + setting("absent_chunks", "fill") + ' or "raise".'
            )

    def _answers(self, asked: dict[int, Sequence[Read]]) -> dict[int, Any]:
        """Return each estimator's totals, or the error for it to handle."""
        whole = {i: r[0] for i, r in asked.items() if len(r) == 1 and _is_shareable(r[0])}
        answers: dict[int, Any] = {}
        if len(whole) > 1:
            every = tuple(each for read in whole.values() for each in read.accumulators)
            totals = iter(self._perform([Read(every)])[0])
            answers = {i: [tuple(next(totals) for _ in r.accumulators)] for i, r in whole.items()}
        for i in sorted(asked.keys() - answers.keys()):
            try:
                answers[i] = self._perform(asked[i])
            except Exception as error:  # such as lost files, which the estimator can make again
                answers[i] = error
        return answers

    def _perform(self, reads: Sequence[Read]) -> list[Totals]:
        """Run either one read of all the rows, or several that have shares, in one graph."""
        if reads[0].shares is None:
            (read,) = reads
            return [self._read_all(read)]
        self.count()
        tasks, roots, leaves = Tasks(), list[Key](), list[Key]()
        for read in reads:
            job = ReadJob(read.accumulators, self._hashed(read, self.table))
            root, own = self._add_read(tasks, job, read, self._readers(read.shares))
            roots, leaves = [*roots, root], leaves + own
        results = self._run(tasks, roots, leaves, reads[0], self.table)
        for read, result in zip(reads, results, strict=True):
            if not read.is_sample:
                self._note_absent(result, self.table)
                self._check_and_count_shares(read.shares or (), result.checksums)
        return [result.totals for result in results]

    def _read_all(self, read: Read) -> Totals:
        """Read all the rows, and refuse them if they differ from those of an earlier read.

        An earlier read that took no checksum has its accumulators summed again, and compared.
        """
        wanted = len(read.accumulators)
        unhashed = None if read.is_sample else self._unhashed
        if unhashed:
            read = replace(read, accumulators=read.accumulators + unhashed[0].accumulators)
        table = self.table
        if self._is_counted or (result := self._read_uncounted(read)) is None:
            self.count()
            table = self._narrowed(read)
            job, spans = self._plan_tasks(ReadJob(read.accumulators), table)
            readers = [(table.reader([span]), span.start) for span in spans]
            job = replace(job, hashed=self._hashed(read, table))
            result = self._read_with(job, read, readers, table)
        if not (read.is_sample or result.stopped_early):
            self._check_and_count_pass(read, result, table)
        if unhashed:
            pairs = zip(unhashed[0].accumulators, unhashed[1], result.totals[wanted:], strict=True)
            if not all(each.agrees(old.value, new.value) for each, old, new in pairs):
                raise changed_data_error()
        if not (self._may_be_empty or read.is_sample):
            for total in result.totals:
                total.counts.require_rows()
        return result.totals[:wanted]

    def _read_uncounted(self, read: Read) -> TaskResult | None:
        """Read and count the source's own partitions, or return None if it must be counted first.

        That is if they were cut wrongly, or if an error needs the true number of its row.
        """
        table = self.table
        job, _ = self._plan_tasks(ReadJob(read.accumulators), table)
        job = replace(job, hashed=self._hashed(read, table))
        try:
            partitions = table.partitions()[:1] if read.is_sample else table.partitions()
            readers = [(reader, 0) for reader in partitions]
            result = self._read_with(job, read, readers, table) if readers else None
        except (LongIds, TooManyLevels):
            raise
        except InputError:
            return None
        if result is None or read.is_sample or result.stopped_early:
            return result
        for i, source in enumerate(table.sources):
            source.counted([logs[i] for logs in result.logs])
        if any(source.rows is None for source in table.sources):
            self._own_passes += 1
            return None
        self.count()
        return result

    def _narrowed(self, read: Read) -> Table:
        """Return the table with only the columns that a read uses."""
        needed = Names().union(*(each.spec.variables for each in read.accumulators))
        return self.table.only(needed) if needed < self.table.variables.keys() else self.table

    def _plan_tasks(self, job: ReadJob, table: Table) -> tuple[ReadJob, list[range]]:
        """Return the job with the room that its totals have, and the rows of each of its tasks."""
        width, held = job.width, sum(each.memory() for each in job.accumulators)
        formed = max(_MIN_WIDTH, width)
        batch = BATCH_BYTES if job.only_views else _BATCH_COPIES * 8 * formed * batch_rows(formed)

        def layout(resources: Resources) -> Layout:
            return read_layout(table.rows or 1, width, held + batch - BATCH_BYTES, resources)

        most, least = max_task_rows(table), None
        if any(each.grows for each in job.accumulators):  # long tasks have fewer totals to merge
            resources = resources_for(
                lambda r: r.reader_bytes + batch + held, table.sources, self.runner, FEWER_LEVELS
            )
        else:
            resources = resources_for(
                lambda r: layout(r).task_bytes, table.sources, self.runner, FEWER_COLUMNS
            )
            least, rows = layout(resources).block_rows, layout(resources).task_rows
            most = rows if resources.dask_input_row_bytes else min(most, rows)
        room = resources.task_memory - resources.reader_bytes - batch
        return replace(job, room=room), task_spans(table, resources.threads, most, least)

    def _readers(self, shares: Sequence[Share] | None) -> list[tuple[Task, int]]:
        return [(self.table.reader(share.spans), share.position) for share in shares or ()]

    def _read_with(
        self, job: ReadJob, read: Read, readers: list[tuple[Task, int]], table: Table
    ) -> TaskResult:
        tasks: Tasks = {}
        root, leaves = self._add_read(tasks, job, read, readers)
        return self._run(tasks, [root], leaves, read, table)[0]

    def _add_read(
        self, tasks: Tasks, job: ReadJob, read: Read, readers: list[tuple[Task, int]]
    ) -> tuple[Key, list[Key]]:
        """Add a read's tasks. Return the key of its result, and those of the tasks that read."""
        argument, step = shared(tasks, job), read.accumulators[0].stage.split()[0]
        leaves = add_layer(tasks, step, ((ReadJob.run, argument, *each) for each in readers))
        root = add_tree(tasks, leaves, (ReadJob.merge, argument))
        if read.then:
            (root,) = add_layer(tasks, "finishing", [(followed_by, read.then, TaskRef(root))])
        return root, leaves

    def _run(
        self, tasks: Tasks, roots: list[Key], leaves: list[Key], read: Read, table: Table
    ) -> list[TaskResult]:
        stage = read.accumulators[0].stage if read.stage is None else read.stage
        found = self.runner.run(tasks, table.dask_arrays, roots, stage, leaves if stage else ())
        return [partial.value for partial in found]

    def _hashed(self, read: Read, table: Table) -> list[Names]:
        """Return the sets of variables whose checksum an earlier or a later read will compare."""
        sets = [] if read.is_sample else variable_sets(table)
        return self._history.has(_ALL_ROWS, sets) if read.is_last else sets

    def _check_and_count_pass(self, read: Read, result: TaskResult, table: Table) -> None:
        """Refuse a read of all the rows that differs from an earlier one, or else count it."""
        checksums = sum_of_checksums(result.checksums)
        self._history.check(_ALL_ROWS, checksums)
        self._note_absent(result, table)
        is_hashed = frozenset(table.variables) in checksums
        self._unhashed = None if is_hashed else (read, result.totals)
        self._partial_pass, self._spans_seen = [], set()
        # Reading a few columns is no pass, unless the source is text that must all be parsed.
        is_narrowed = len(table.inputs[0].columns) < len(self.table.inputs[0].columns)
        self._own_passes += not is_narrowed or bool(self.table.source.reads)

    def _check_and_count_shares(
        self, shares: Sequence[Share], checksums: Sequence[Checksums]
    ) -> None:
        """Check a read of only some rows, such as one wave, against any earlier read of them.

        Once such reads have covered all the rows, they count as one pass, and are checked as one.
        """
        for share, own in zip(shares, checksums, strict=True):
            self._history.check(spans := tuple(share.spans), own)
            if spans not in self._spans_seen:
                self._spans_seen.add(spans)
                self._partial_pass.append((sum(map(len, spans)), own))
        if sum(rows for rows, _ in self._partial_pass) == self.rows:
            self._history.check(_ALL_ROWS, sum_of_checksums([own for _, own in self._partial_pass]))
            self._own_passes, self._partial_pass = self._own_passes + 1, []

    def _note_absent(self, result: TaskResult, table: Table) -> None:
        for logs in result.logs:
            for source, log in zip(table.sources, logs, strict=True):
                self.absent.update((source.label, key) for key in log.absent)


def _is_shareable(read: Read) -> bool:
    return read.shares is None and not read.is_sample and not read.then


def _resume(estimator: Steps[Any], reply: Any) -> Sequence[Read]:
    return estimator.throw(reply) if isinstance(reply, Exception) else estimator.send(reply)
