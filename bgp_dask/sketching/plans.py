"""From a problem's shape and the user's options to the sketch and its cost."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from ..checks import Real
from ..data.design import Shape
from ..engine.layout import (
    MEDIA,
    OBJECT_STORE,
    SHARED_FOLDER,
    Layout,
    Resources,
    batch_memory,
    pass_layout,
)
from ..engine.scratch.base import configured_medium
from ..errors import InputError, warn
from ..options import JsonObject, SizeOptions
from ..report.html import facts_fragment
from ..report.text import describe_plan, plan_facts
from .layout import sketch_layout
from .sizes import CalibratedRule, Rule, TheoremRule

_ALWAYS_EXACT_ROWS = 4096
_DEFAULT_CONSTANTS = (2.0, 0.4)
_REPORTED = (
    "n_rows n_columns targets intercept method rule constants eps delta sketch_rows pool_size "
    "segments padded_rows exact reason passes task_bytes scratch_bytes exchange_bytes "
    "exchange scratch_requests"
)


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
    _runs: tuple[tuple[int, int], ...] = field(default=(), repr=False, compare=False)
    """For a sum of sketches: how many segments each had, and of how many rows."""

    @property
    def segments(self) -> int:
        """How many independent operators, each of m·s rows, are summed. The butterfly has one."""
        return sum(count for count, _ in self._runs) or -(-self.n_rows // self._segment_rows)

    @property
    def padded_rows(self) -> int:
        """The rows after padding: m·s for each segment."""
        return sum(count * rows for count, rows in self._runs) or self.segments * self._segment_rows

    @property
    def passes(self) -> int:
        """How often the source is read, without any read to count its rows or to refine."""
        return 1

    @property
    def task_bytes(self) -> int:
        """The most memory that one thread holds: its task, and results waiting to be summed."""
        return self._layout.task_bytes

    @property
    def scratch_bytes(self) -> int:
        """The most disk that the exchange holds, over all workers."""
        return self._layout.scratch_bytes

    @property
    def exchange_bytes(self) -> int:
        """The bytes that pass through the all-to-all exchange, over all its rounds."""
        return self._layout.exchange_bytes

    @property
    def exchange(self) -> str:
        """Where the exchange keeps its files, or "" if nothing is exchanged."""
        return self._resources.medium.name if self.exchange_bytes else ""

    @property
    def scratch_requests(self) -> int:
        """The requests with which tasks write and read an object store. 0 for other exchanges."""
        return self._layout.requests if self._resources.medium == OBJECT_STORE else 0

    def to_dict(self) -> JsonObject:
        """Plain values, keyed by the attribute names."""
        values = {name: getattr(self, name) for name in _REPORTED.split()}
        return values | {"constants": self.constants and list(self.constants)}

    def __str__(self) -> str:
        return describe_plan(self.to_dict())

    def _repr_html_(self) -> str:
        return facts_fragment("Plan", plan_facts(self.to_dict()))

    @property
    def _segment_rows(self) -> int:
        return self.sketch_rows * self.pool_size

    @property
    def _width(self) -> int:
        return self.n_columns + self.targets + self.intercept

    @cached_property
    def _layout(self) -> Layout:
        if self.exact:
            return pass_layout(self.n_rows, self._width, batch_memory(self._width), self._resources)
        return sketch_layout(
            max(1, self.n_rows),
            self._width,
            self.sketch_rows,
            self._segment_rows,
            self.method != "butterfly",
            self._resources,
        )


def result_shape(plan: Plan) -> tuple[int, int]:
    """Of what the driver is left to solve: the sketch, or an R factor."""
    return plan._width if plan.exact else plan.sketch_rows, plan._width


def threads_of(plan: Plan) -> int:
    return plan._resources.threads


def pace_of(plan: Plan) -> tuple[int, int, int]:
    """The threads, the rows in a segment, and the rows that a task takes."""
    return plan._resources.threads, plan._segment_rows, plan._layout.task_rows


def laid_out(sizes: Plan, resources: Resources) -> Plan:
    """The same sketch, with blocks that suit these machines and this source."""
    return replace(sizes, _resources=resources)


def runs_of(plan: Plan) -> tuple[tuple[int, int], ...]:
    return plan._runs


def as_recorded(
    plan: Plan,
    runs: tuple[tuple[int, int], ...],
    *,
    task_bytes: int,
    scratch_bytes: int,
    exchange_bytes: int,
    exchange: str,
    scratch_requests: int,
) -> Plan:
    """With the costs that were projected where it ran."""
    medium = next((each for each in MEDIA if each.name == exchange), SHARED_FOLDER)
    plan = replace(plan, _runs=runs, _resources=Resources(medium=medium))
    vars(plan)["_layout"] = Layout(
        block_rows=0,
        task_rows=0,
        task_bytes=task_bytes,
        scratch_bytes=scratch_bytes,
        exchange_bytes=exchange_bytes,
        requests=scratch_requests,
    )
    return plan


def sketch_plan(shape: Shape, options: SizeOptions) -> Plan:
    n, d, targets, intercept = shape
    eps, delta, rule, s = options.eps, options.delta, options.rule, options.pool_size
    streaming, unknowns = options.method == "streaming", d + intercept
    constants = _checked_constants(options, unknowns)
    sizing: Rule = (
        TheoremRule(n, unknowns, delta, streaming, *constants)
        if constants
        else CalibratedRule(n, unknowns, delta, streaming)
    )

    if m := options.sketch_rows:
        if m <= unknowns:
            raise InputError(
                f"sketch_rows={m} must exceed the {unknowns} coefficients to be fitted. "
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
            raise InputError('constants belong to rule="theorem". Pass that too, or drop them.')
        return None
    try:
        large, small = _DEFAULT_CONSTANTS if constants is None else constants
    except (TypeError, ValueError):
        raise InputError(f"constants must be a pair (C, c0); got {constants!r}.") from None
    # The paper needs κ = c0/√d below ½.
    return (
        Real(1e-6, 1e6).checked("C", large),
        Real(1e-6, math.sqrt(unknowns) / 2).checked("c0", small),
    )


def _check_explicit_sizes(sizing: Rule, m: int, s: int, eps: float | None) -> None:
    if not sizing.streaming and m * s < sizing.n:
        raise InputError(
            f"sketch_rows × pool_size = {m} × {s} does not cover the {sizing.n:,} rows, which "
            'the butterfly needs. Raise one, leave pool_size out, or use method="streaming".'
        )
    if eps and sizing.eps(m, s) > eps:
        warn(
            f"sketch_rows={m} buys eps={sizing.eps(m, s):.3g}, not the {eps:g} asked for. "
            "Leave sketch_rows out to reach it."
        )
    if isinstance(sizing, TheoremRule) and s < sizing.pool_size(m):
        warn(
            f"pool_size={s} is below the {sizing.pool_size(m)} that the theorem needs, so the "
            "theorem does not cover this sketch. Leave pool_size out to meet it."
        )
