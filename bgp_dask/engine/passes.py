"""A pass is one read of the rows. The engine runs any pass, on all partitions or on some."""

import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Generic, TypeVar, cast

import numpy as np
from dask.task_spec import Task
from dask.typing import Key

from ..data.design import Design
from ..data.rows import ENDLESS, RowStream
from .blas import one_blas_thread
from .layout import Layout, batch_memory, pass_layout, tasks_for
from .memory import FEWER_COLUMNS, resources_for
from .reduction import Partial, add_layer, add_tree
from .runner import Runner, Tasks

T = TypeVar("T")


class Pass(ABC, Generic[T]):
    """Travels with each of its tasks, which are pure, and may run twice."""

    stage: ClassVar[str]
    """Its name in a progress bar."""

    def memory(self, width: int) -> int:
        """What a task holds besides its reader."""
        return batch_memory(width)

    @abstractmethod
    def compute(self, rows: RowStream) -> T:
        """Of one partition."""

    @staticmethod
    def merge(earlier: T, later: T) -> T:
        return cast(T, operator.add(earlier, later))


def run_pass(
    each: Pass[T],
    design: Design,
    runner: Runner,
    partitions: Sequence[Task] | None = None,
    stage: str | None = None,
) -> Partial[T]:
    """`partitions` come from `design.rows`. A `stage` of "" is not reported."""
    tasks: Tasks = {}
    partitions = all_partitions(each, design, runner) if partitions is None else partitions
    root, leaves = add_pass(tasks, each, partitions)
    stage = each.stage if stage is None else stage
    return runner.run(tasks, design.dask_arrays, [root], stage, leaves if stage else ())[0]


def add_pass(tasks: Tasks, each: Pass[T], partitions: Sequence[Task]) -> tuple[Key, list[Key]]:
    """Returns the keys of the total, and of the tasks that read."""
    # Were the pass a dependency, Dask would pile the tasks on the worker that holds it.
    calls = ((_one_task, each, stream) for stream in partitions)
    leaves = add_layer(tasks, each.stage.split()[0], calls)
    return add_tree(tasks, leaves, each.merge), leaves


def all_partitions(each: Pass[T], design: Design, runner: Runner) -> list[Task]:
    """Cut between the source's chunks, where they are near. Refuses a pass that does not fit."""
    if design.span == ENDLESS:
        resources_for(
            lambda r: r.reader_bytes + each.memory(design.encoder.width),
            design,
            runner,
            FEWER_COLUMNS,
        )
        return design.uncounted_partitions()
    width, span = design.encoder.width, design.span
    layout_with = partial(pass_layout, len(span), width, each.memory(width))
    resources = resources_for(lambda r: layout_with(r).task_bytes, design, runner, FEWER_COLUMNS)
    edges = [0, len(span)]
    for rows in _spans(layout_with(resources), resources.threads, range(len(span)))[1:]:
        near = design.sources[0].chunk_start(span[rows.start]) - span.start
        edges.append(near if abs(near - rows.start) < len(rows) / 8 else rows.start)
    return [design.rows(*pair) for pair in itertools.pairwise(sorted(set(edges)))]


def partitions_of(design: Design, layout: Layout, threads: int, rows: range) -> list[Task]:
    """One for each task, cut between blocks."""
    return [design.rows(span.start, span.stop) for span in _spans(layout, threads, rows)]


def _spans(layout: Layout, threads: int, rows: range) -> list[range]:
    size = layout.block_rows
    runs = tasks_for(-(-len(rows) // size), layout.task_rows // size, threads)
    return [rows[run.start * size : run.stop * size] for run in runs]


def _one_task(each: Pass[T], rows: RowStream) -> Partial[T]:
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):  # the driver reports it
        return Partial.after(rows, each.compute(rows))
