"""Fitting a plan to the machines, and refusing one that cannot run, before any heavy work."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace

from ..data.dataset import Dataset
from ..engine.layout import SHARED_FOLDER, Medium, Resources
from ..engine.memory import FEWER_COLUMNS, require_driver_memory, resources_for
from ..engine.runner import Runner
from ..engine.scratch.base import Disk
from ..errors import InputError
from ..messages import setting
from ..report.layout import size_text
from ..sources.base import Source
from .plans import Plan, laid_out, result_shape, shape_of

_MAX_PADDING_VALUES = 2**36
"""A plan with more padding values than this is refused, as pooling them would take minutes."""
_SMALLER_SKETCH = "Choose a looser eps or fewer sketch_rows, and refine with " + setting(
    "accuracy", "statistical"
)

_callers_check: ContextVar[Callable[[Plan], None] | None] = ContextVar("check", default=None)


@contextlib.contextmanager
def also_checking_plans(check: Callable[[Plan], None]) -> Iterator[None]:
    """Call `check` on each plan that is admitted in this block, so that it can refuse one.

    The caller could check the plan in a dry run instead, but that would read a table once more.
    """
    token = _callers_check.set(check)
    try:
        yield
    finally:
        _callers_check.reset(token)


def admit(sizes: Plan, data: Dataset) -> Plan:
    """Return the plan laid out for a dataset and its machines, or refuse it if it cannot run."""
    return admit_on(sizes, data.runner, data.table.sources)


def admit_on(sizes: Plan, runner: Runner, sources: Sequence[Source] = ()) -> Plan:
    """Return the plan laid out for a runner and any sources, or refuse it if it cannot run."""
    if check := _callers_check.get():
        check(sizes)
    require_affordable_padding(sizes)
    require_driver_memory(*result_shape(sizes), FEWER_COLUMNS if sizes.exact else _SMALLER_SKETCH)
    plan = _within_task_memory(sizes, sources, runner, SHARED_FOLDER)
    if plan.scratch_bytes:  # only now is it worth asking the workers what they share
        scratch = runner.scratch()
        plan = _within_task_memory(sizes, sources, runner, scratch.medium)
        _require_disk(plan, scratch.disks())
    return plan


def require_affordable_padding(plan: Plan) -> None:
    """Refuse a plan that is mostly padding, which takes no memory but is still drawn and pooled."""
    excess_rows, width = plan.padded_rows - 16 * plan.n_rows, shape_of(plan).width
    if not plan.exact and excess_rows * max(8, width) > _MAX_PADDING_VALUES:
        remedy = (
            "Use " + setting("rule", "calibrated")
            if plan.rule == "theorem"
            else "Choose smaller sizes"
        )
        raise InputError(
            f"This plan pads {plan.n_rows:,} rows to {plan.padded_rows:,}, and would spend its "
            f"time pooling {size_text(8 * plan.padded_rows * width)} of padding. " + remedy + "."
        )


def _within_task_memory(
    sizes: Plan, sources: Sequence[Source], runner: Runner, medium: Medium
) -> Plan:
    def suited_to(resources: Resources) -> Plan:
        return laid_out(sizes, replace(resources, medium=medium))

    remedy = FEWER_COLUMNS if sizes.exact else _SMALLER_SKETCH
    if medium.buffer_bytes:
        remedy = f"The exchange's buffers take {size_text(medium.buffer_bytes)} of that. " + remedy
    return suited_to(resources_for(lambda r: suited_to(r).task_bytes, sources, runner, remedy))


def _require_disk(plan: Plan, disks: list[Disk]) -> None:
    for disk in disks:
        needed = plan.scratch_bytes * disk.share
        if needed > disk.free_bytes:
            raise InputError(
                f"The butterfly's exchange needs {size_text(needed)} of scratch disk in "
                f"{disk.description}, which has {size_text(disk.free_bytes)} free. Use "
                + setting("method", "streaming")
                + ", which needs none, or set DASK_BGP__SCRATCH to a larger disk "
                "or an object store."
            )
