"""What a fit would cost on these machines, without running it."""

from typing import Any

from . import engine, planner
from .errors import InputError, warn
from .planner import Plan
from .sources import Design, all_in_driver_memory, open_design


def dry_run(A: Any, b: Any, client: Any, data: dict[str, Any], sizing: dict[str, Any]) -> Plan:
    """The plan that `lstsq` would follow, with a warning in place of its refusal. b may be None."""
    runner = engine.open_runner(client, None, all_in_driver_memory(A, b))
    design = open_design(A, b, compute=runner.compute, remote=runner.remote, **data)
    return _admitted_or_warned(planner.plan(**design.shape, **sizing), design, runner)


def fitted_to_cluster(sizes: Plan, client: Any) -> Plan:
    """As `dry_run`, for a shape alone."""
    return _admitted_or_warned(sizes, None, engine.open_runner(client, None, False))


def _admitted_or_warned(sizes: Plan, design: Design | None, runner: engine.Runner) -> Plan:
    try:
        return engine.admit(sizes, design, runner)
    except InputError as refusal:
        warn(f"This plan would be refused here. {refusal}")
        return sizes
