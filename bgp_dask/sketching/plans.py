"""The plan: from a problem's shape and the user's options to a sketch's sizes and costs."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from ..checks import Real
from ..engine.layout import (
    OBJECT_STORE,
    Layout,
    Resources,
    dense_memory,
    read_layout,
)
from ..engine.scratch.base import configured_medium
from ..errors import InputError, warn
from ..messages import setting
from ..options import JsonObject, SizeOptions
from ..report.html import facts_fragment
from ..report.text import describe_plan, plan_facts
from .layout import sketch_layout
from .sizes import CalibratedRule, SizingRule, TheoremRule

_ALWAYS_EXACT_ROWS = 4096
"""A problem with at most this many rows is solved exactly by default, as that is as quick."""
_DEFAULT_CONSTANTS = (2.0, 0.4)
"""The theorem rule's (C, c0), which the paper leaves open. These are not proved to suffice."""
_REPORTED = (
    "n_rows n_columns targets intercept method rule constants eps delta sketch_rows pool_size "
    "segments padded_rows exact reason passes task_bytes scratch_bytes exchange_bytes "
    "exchange scratch_requests"
)
Runs = tuple[tuple[int, int], ...]
"""The number of segments, and the rows in a segment, of each sketch in a sum of sketches."""


class Shape(NamedTuple):
    """The size of a least-squares problem: n rows, d features, and its right-hand sides."""

    n: int
    d: int
    targets: int
    intercept: bool

    @property
    def width(self) -> int:
        return self.d + self.targets + self.intercept


class Costs(NamedTuple):
    """What a plan is projected to cost. `Plan` explains each field."""

    task_bytes: int
    scratch_bytes: int
    exchange_bytes: int
    exchange: str
    scratch_requests: int


@dataclass(frozen=True)
class Plan:
    """The sizes of a sketch, and what making it is projected to cost. See `plan`.

    Attributes
    ----------
    n_rows, n_columns, targets, intercept
        The problem's shape.
    method, reason
        The method that runs, which is never "auto", and why.
    sketch_rows, pool_size, rule, constants, eps, delta
        The sketch's sizes, how they were chosen, and the `eps` that they really buy.
    exact
        Whether no sketch is made, as with "gram". The sizes are then those of the default one.
    """

    n_rows: int
    n_columns: int
    targets: int
    intercept: bool
    method: str
    rule: str
    constants: tuple[float, float] | None
    eps: float
    delta: float
    sketch_rows: int
    pool_size: int
    exact: bool
    reason: str = ""
    _resources: Resources = field(default=Resources(), repr=False, compare=False)
    _runs: Runs = field(default=(), repr=False, compare=False)
    _recorded_costs: Costs | None = field(default=None, repr=False, compare=False)

    @property
    def segments(self) -> int:
        """How many independent operators, each of m·s rows, are summed. The butterfly has one."""
        return sum(count for count, _ in self._runs) or -(-self.n_rows // self._segment_rows)

    @property
    def padded_rows(self) -> int:
        """The number of rows after padding, which is m·s for each segment."""
        return sum(count * rows for count, rows in self._runs) or self.segments * self._segment_rows

    @property
    def passes(self) -> int:
        """How often the source is read, without any read to count its rows or to refine."""
        return 1

    @property
    def task_bytes(self) -> int:
        """The most memory that one thread holds: its task, and results waiting to be summed."""
        return self._costs.task_bytes

    @property
    def scratch_bytes(self) -> int:
        """The most disk that the exchange holds, over all workers."""
        return self._costs.scratch_bytes

    @property
    def exchange_bytes(self) -> int:
        """The bytes that pass through the all-to-all exchange, over all its rounds."""
        return self._costs.exchange_bytes

    @property
    def exchange(self) -> str:
        """Where the exchange keeps its files, or "" if nothing is exchanged."""
        return self._costs.exchange

    @property
    def scratch_requests(self) -> int:
        """How many requests the tasks send to an object store. It is 0 for other exchanges."""
        return self._costs.scratch_requests

    def to_dict(self) -> JsonObject:
        """Return the plan as plain values, keyed by the attribute names."""
        values = {name: getattr(self, name) for name in _REPORTED.split()}
        return values | {"constants": self.constants and list(self.constants)}

    def __str__(self) -> str:
        return describe_plan(self.to_dict())

    def _repr_html_(self) -> str:
        return facts_fragment("Plan", plan_facts(self.to_dict()))

    @property
    def _segment_rows(self) -> int:
        return self.sketch_rows * self.pool_size

    @cached_property
    def _layout(self) -> Layout:
        width = shape_of(self).width
        if self.exact:
            return read_layout(self.n_rows, width, dense_memory(width), self._resources)
        return sketch_layout(
            max(1, self.n_rows),
            width,
            self.sketch_rows,
            self._segment_rows,
            self.method != "butterfly",
            self._resources,
        )

    @property
    def _costs(self) -> Costs:
        if self._recorded_costs:
            return self._recorded_costs
        layout, medium = self._layout, self._resources.medium
        return Costs(
            task_bytes=layout.task_bytes,
            scratch_bytes=layout.scratch_bytes,
            exchange_bytes=layout.exchange_bytes,
            exchange=medium.name if layout.exchange_bytes else "",
            scratch_requests=layout.requests if medium == OBJECT_STORE else 0,
        )


# A plan is public, so what only the package needs of it is reached through these functions.


def shape_of(plan: Plan) -> Shape:
    """Return the shape of the problem that a plan is for."""
    return Shape(plan.n_rows, plan.n_columns, plan.targets, plan.intercept)


def result_shape(plan: Plan) -> tuple[int, int]:
    """Return the shape of what the driver is left to solve: the sketch, or an R factor."""
    width = shape_of(plan).width
    return width if plan.exact else plan.sketch_rows, width


def layout_of(plan: Plan) -> Layout:
    """Return how a plan's work is cut into blocks and tasks."""
    return plan._layout


def threads_of(plan: Plan) -> int:
    """Return the number of threads that a plan was laid out for."""
    return plan._resources.threads


def runs_of(plan: Plan) -> Runs:
    """Return the segments of the sketches that were summed, or () if none were recorded."""
    return plan._runs


def laid_out(sizes: Plan, resources: Resources) -> Plan:
    """Return the plan of the same sketch, with blocks that suit these machines and this source."""
    return replace(sizes, _resources=resources, _recorded_costs=None)


def with_history(plan: Plan, runs: Runs, costs: Costs | None = None) -> Plan:
    """Return the plan with the segments that were really summed, and any costs saved with it."""
    return replace(plan, _runs=runs, _recorded_costs=costs)


def exact_plan(shape: Shape, reason: str, delta: float = SizeOptions.delta) -> Plan:
    """Return the plan of a fit that makes no sketch. Its sizes are those of the default one."""
    nonempty = shape._replace(n=max(1, shape.n), d=max(1, shape.d))
    plan = sketch_plan(nonempty, SizeOptions(delta=delta))
    return replace(
        plan, n_rows=shape.n, n_columns=shape.d, method="gram", exact=True, reason=reason
    )


def sketch_plan(shape: Shape, options: SizeOptions) -> Plan:
    """Return the plan of a butterfly or streaming sketch, choosing the sizes that were not set."""
    n, d, targets, intercept = shape
    eps, delta, rule, s = options.eps, options.delta, options.rule, options.pool_size
    streaming, unknowns = options.method == "streaming", d + intercept
    constants = _checked_constants(options, unknowns)
    sizing: SizingRule = (
        TheoremRule(n, unknowns, delta, streaming, *constants)
        if constants
        else CalibratedRule(n, unknowns, delta, streaming)
    )

    if m := options.sketch_rows:
        if m <= unknowns:
            raise InputError(
                setting("sketch_rows", m)
                + f" must exceed the {unknowns} coefficients to be fitted. "
                "Raise it, or leave it out."
            )
    else:
        m = sizing.rows_for(eps, s) if eps else sizing.default_rows(unknowns + targets, s)
    s = s or sizing.pool_size(m)
    _check_explicit_sizes(sizing, m, s, eps)

    free_to_choose = rule == "calibrated" and not (options.sketch_rows or options.pool_size)
    return Plan(
        n_rows=n,
        n_columns=d,
        targets=targets,
        intercept=intercept,
        method=options.method or "butterfly",
        rule=rule,
        constants=constants,
        eps=sizing.eps(m, s),
        delta=delta,
        sketch_rows=m,
        pool_size=s,
        exact=free_to_choose and n <= max(4 * m, _ALWAYS_EXACT_ROWS),
        _resources=Resources(medium=configured_medium()),
    )


def _checked_constants(options: SizeOptions, unknowns: int) -> tuple[float, float] | None:
    constants = options.constants
    if options.rule == "calibrated":
        if constants is not None:
            theorem = setting("rule", "theorem")
            raise InputError("constants belong to " + theorem + ". Pass that too, or drop them.")
        return None
    try:
        C, c0 = _DEFAULT_CONSTANTS if constants is None else constants
    except (TypeError, ValueError):
        raise InputError(f"constants must be a pair (C, c0); got {constants!r}.") from None
    # The paper needs κ = c0/√d below ½.
    return (
        Real(1e-6, 1e6).checked("C", C),
        Real(1e-6, math.sqrt(unknowns) / 2).checked("c0", c0),
    )


def _check_explicit_sizes(sizing: SizingRule, m: int, s: int, eps: float | None) -> None:
    if not sizing.streaming and m * s < sizing.n:
        raise InputError(
            f"sketch_rows × pool_size = {m} × {s} does not cover the {sizing.n:,} rows, which "
            "the butterfly needs. Raise one, leave pool_size out, or use "
            + setting("method", "streaming")
            + "."
        )
    if eps and sizing.eps(m, s) > eps:
        warn(
            setting("sketch_rows", m)
            + " buys "
            + setting("eps", float(f"{sizing.eps(m, s):.3g}"))
            + f", not the {eps:g} asked for. "
            "Leave sketch_rows out to reach it."
        )
    if isinstance(sizing, TheoremRule) and s < sizing.pool_size(m):
        warn(
            setting("pool_size", s)
            + f" is below the {sizing.pool_size(m)} that the theorem needs, so the "
            "theorem does not cover this sketch. Leave pool_size out to meet it."
        )
