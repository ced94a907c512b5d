"""Choosing the graph that makes a plan's sketch."""

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from ..planner import Plan, Resources, laid_out
from ..sources import Design
from .admission import admit, require_affordable_padding
from .blocks import Operator
from .connecting import default_client
from .exchange_files import ScratchUnreachable, sketch_through_files
from .exchange_rechunk import butterfly_graph
from .findings import finite_value
from .reduction import Partial, add_layer, add_tree, row_streams, run_reduction
from .runner import Runner, Tasks, graph_of, unique_name
from .streaming import sketch_rows

_ASSUMED_THREADS = 64


def make_sketch(design: Design, plan: Plan, seed: int, runner: Runner) -> tuple[Partial, Plan]:
    """The sketch of an admitted plan, and the plan as it was carried out."""
    if not plan.exchange_bytes:
        return sketch_segments(design, plan, seed, runner, range(design.n_rows)), plan
    if not plan._resources.p2p:
        try:
            if root := runner.scratch_root():
                return sketch_through_files(design, plan, seed, runner, root), plan
        except ScratchUnreachable:
            if not runner.remote:
                raise
        plan = admit(plan, design, runner, p2p=True)
        return make_sketch(design, plan, seed, runner)
    tasks, total, counted = butterfly_graph(design, plan, seed, "p2p")
    return runner.run(tasks, design.dask_arrays, [total], "sketching", counted)[0], plan


def sketch_segments(design: Design, plan: Plan, seed: int, runner: Runner, rows: range) -> Partial:
    """The part of the sketch that these rows make, for a plan with no exchange."""
    operator = Operator.of(plan, seed)
    calls = [(sketch_rows, operator, stream) for stream in row_streams(design, plan, rows)]
    return run_reduction(runner, "sketching", calls, design)


def lazy_sketch(design: Design, sizes: Plan, seed: int) -> da.Array:
    """A pure graph, for any scheduler. Scratch files would need someone to clear them up."""
    require_affordable_padding(sizes)
    resources = Resources(_ASSUMED_THREADS, fed_row_bytes=design.fed_row_bytes, p2p=True)
    plan = laid_out(sizes, resources)
    tasks: Tasks = {}
    if plan.exchange_bytes:
        tasks, total, _ = butterfly_graph(design, plan, seed, _rechunk_method())
    else:
        operator = Operator.of(plan, seed)
        calls = ((sketch_rows, operator, stream) for stream in row_streams(design, plan))
        total = add_tree(tasks, add_layer(tasks, "sketching", calls))
    name = unique_name("sketch")
    tasks[name, 0, 0] = Task((name, 0, 0), finite_value, TaskRef(total))
    chunks = ((plan.sketch_rows,), (plan._width,))
    return da.Array(graph_of(name, tasks, design.dask_arrays), name, chunks, dtype=np.float64)


def _rechunk_method() -> str:
    return "p2p" if default_client() else "tasks"
