"""Fitting a plan to the machines, and refusing one that cannot run, before any heavy work."""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from ..errors import InputError
from ..planner import Plan, Resources, laid_out
from ..report.layout import size_text
from ..sources import Design
from .memory import available_memory
from .runner import Disk, Runner

_DRIVER_COPIES = 4
_MOST_PADDING_VALUES = 2**36
_LOOSER = 'Choose a looser eps or fewer sketch_rows, and refine with accuracy="statistical"'

_callers_check: ContextVar[Callable[[Plan], None] | None] = ContextVar("check", default=None)


@contextlib.contextmanager
def also_requiring(check: Callable[[Plan], None]) -> Iterator[None]:
    """Lets a front door refuse plans too. A dry run of its own would read a table once more."""
    token = _callers_check.set(check)
    try:
        yield
    finally:
        _callers_check.reset(token)


def admit(sizes: Plan, design: Design | None, runner: Runner, p2p: bool = False) -> Plan:
    """The plan, laid out for this source and these machines."""
    if check := _callers_check.get():
        check(sizes)
    require_affordable_padding(sizes)
    _require_driver_memory(sizes)
    plan = _within_task_memory(sizes, design, runner, p2p)
    if not plan.scratch_bytes:
        return plan
    if p2p:
        _require_disk(plan, runner.worker_disks())
        return plan
    root = runner.scratch_root()
    if root is None:
        return admit(sizes, design, runner, p2p=True)
    _require_disk(plan, [Disk(root, _free_bytes(root), 1.0)])
    return plan


def require_affordable_padding(plan: Plan) -> None:
    """Padding takes no memory, but every padded row is still drawn and pooled."""
    padding = plan.padded_rows - 16 * plan.n_rows
    if not plan.exact and padding * max(8, plan._width) > _MOST_PADDING_VALUES:
        remedy = 'Use rule="calibrated"' if plan.rule == "theorem" else "Choose smaller sizes"
        raise InputError(
            f"This plan pads {plan.n_rows:,} rows to {plan.padded_rows:,}, and would spend its "
            f"time pooling {size_text(8 * plan.padded_rows * plan._width)} of padding. {remedy}."
        )


def _require_driver_memory(plan: Plan) -> None:
    rows = plan._width if plan.exact else plan.sketch_rows
    needed, free = _DRIVER_COPIES * 8 * rows * plan._width, available_memory()
    if needed > free:
        raise InputError(
            f"Solving a {rows:,} × {plan._width:,} problem needs about {size_text(needed)} of "
            f"memory on this machine, which has {size_text(free)} free. "
            f"{'Use fewer columns' if plan.exact else _LOOSER}."
        )


def _within_task_memory(sizes: Plan, design: Design | None, runner: Runner, p2p: bool) -> Plan:
    reader_bytes, fed_row_bytes = (design.reader_bytes, design.fed_row_bytes) if design else (0, 0)
    chunk_rows = design.chunk_rows if design else 1
    for capacity in runner.capacities(p2p):
        resources = Resources(
            capacity.threads, capacity.task_memory, reader_bytes, fed_row_bytes, p2p, chunk_rows
        )
        plan = laid_out(sizes, resources)
        if plan.task_bytes <= capacity.task_memory:
            runner.use(capacity)
            return plan
    remedy = "Use fewer columns" if plan.exact else _LOOSER
    if p2p:
        remedy = 'P2P needs the most. Use method="streaming" or a shared scratch folder'
    if 2 * reader_bytes > plan.task_bytes:
        remedy = (
            f"Reading the source's chunks takes {size_text(reader_bytes)} of that: "
            "rechunk it into smaller ones"
        )
    raise InputError(
        f"Each task needs {size_text(plan.task_bytes)} of memory, but {capacity.described} leaves "
        f"a task {size_text(capacity.task_memory)}. {remedy}, or provide more memory per thread."
    )


def _require_disk(plan: Plan, disks: list[Disk]) -> None:
    for disk in disks:
        needed = plan.scratch_bytes * disk.share
        if needed > disk.free_bytes:
            raise InputError(
                f"The butterfly's exchange needs {size_text(needed)} of scratch disk in "
                f"{disk.described}, which has {size_text(disk.free_bytes)} free. Use "
                'method="streaming", which needs none, or set DASK_BGP__SCRATCH to a larger disk.'
            )


def _free_bytes(folder: str) -> int:
    while not os.path.exists(folder):  # it is made when the exchange starts
        folder = os.path.dirname(folder)
    return shutil.disk_usage(folder).free
