"""Choosing the graph that makes a plan's sketch."""

from ..data.design import Design
from ..engine.passes import run_pass
from ..engine.reduction import Partial
from ..engine.runner import Runner
from ..engine.scratch.base import FolderNotShared
from .admission import admit
from .blocks import Operator, sketch_partitions
from .exchange import exchanged_sketch
from .plans import Plan
from .streaming import Streaming


def make_sketch(design: Design, plan: Plan, seed: int, runner: Runner) -> tuple[Partial, Plan]:
    """The sketch of an admitted plan, and the plan as it was carried out."""
    if not plan.exchange_bytes:
        return sketch_segments(design, plan, seed, runner, range(design.n_rows)), plan
    try:
        return exchanged_sketch(design, plan, seed, runner), plan
    except FolderNotShared:
        if not runner.stop_sharing():
            raise
    return make_sketch(design, admit(plan, design, runner), seed, runner)


def sketch_segments(design: Design, plan: Plan, seed: int, runner: Runner, rows: range) -> Partial:
    """The part of the sketch that these rows make, for a plan with no exchange."""
    partitions = sketch_partitions(design, plan, rows)
    return run_pass(Streaming(Operator.of(plan, seed)), design, runner, partitions)
