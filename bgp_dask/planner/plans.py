"""`plan`: from a problem's shape and the user's options to the sketch and its cost."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from .. import checks
from ..errors import InputError, warn
from ..report.html import facts_fragment
from ..report.text import describe_plan, plan_facts
from .layout import Layout, Resources, pass_layout, sketch_layout
from .sizes import MOST_ROWS, CalibratedRule, Rule, TheoremRule

_MOST_COLUMNS = 2**24
_MOST_SKETCH_ROWS = 2**31
_ALWAYS_EXACT_ROWS = 4096
_DEFAULT_CONSTANTS = (2.0, 0.4)
_REPORTED = (
    "n_rows n_columns targets intercept method rule constants eps delta sketch_rows pool_size "
    "segments padded_rows exact passes task_bytes scratch_bytes exchange_bytes"
)


@dataclass(frozen=True)
class Plan:
    """The sizes of a sketch, and what making it is projected to cost. See `plan`."""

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
        """How often the source is read."""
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

    def to_dict(self) -> dict[str, Any]:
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
            return pass_layout(self.n_rows, self._width, self._resources)
        return sketch_layout(
            max(1, self.n_rows),
            self._width,
            self.sketch_rows,
            self._segment_rows,
            self.method == "streaming",
            self._resources,
        )


def laid_out(sizes: Plan, resources: Resources) -> Plan:
    """The same sketch, with blocks that suit these machines and this source."""
    return replace(sizes, _resources=resources)


def plan(
    n: int,
    d: int,
    *,
    targets: int = 1,
    intercept: bool = False,
    eps: float | None = None,
    delta: float = 0.05,
    sketch_rows: int | None = None,
    pool_size: int | None = None,
    rule: str = "calibrated",
    constants: tuple[float, float] | None = None,
    method: str = "butterfly",
) -> Plan:
    """Size the sketch that `lstsq` would use for an n × d problem, without touching data.

    Parameters
    ----------
    n, d, targets, intercept
        The problem's rows, its feature columns, its right-hand sides, and whether an
        intercept is fitted as well.
    eps, delta
        With probability 1 − delta, every coefficient is within eps/√d · ‖r‖ · ‖A†‖ of the
        exact one. 0 < eps ≤ 1 and 0 < delta < ½. Without eps, the shape decides.
    sketch_rows, pool_size
        m and s, both powers of two, if you want to choose them yourself.
    rule, constants
        "calibrated", or "theorem" for the paper's own sizes with its constants (C, c0).
    method
        "butterfly", the paper's operator, or "streaming", which needs no exchange or scratch.
    """
    n, d = checks.whole_number("n", n, 1, MOST_ROWS), checks.whole_number("d", d, 1, _MOST_COLUMNS)
    targets = checks.whole_number("targets", targets, 0, _MOST_COLUMNS)
    intercept = checks.flag("intercept", intercept)
    delta = checks.real_between("delta", delta, 0, 0.5)
    streaming = checks.one_of("method", method, ("butterfly", "streaming")) == "streaming"
    if eps is not None:
        eps = checks.real_between("eps", eps, 0, 1, with_high=True)
    s = None if pool_size is None else checks.power_of_two("pool_size", pool_size, MOST_ROWS)
    unknowns = d + intercept
    constants = _checked_constants(rule, constants, unknowns)
    sizing: Rule = (
        TheoremRule(n, unknowns, delta, streaming, *constants)
        if constants
        else CalibratedRule(n, unknowns, delta, streaming)
    )

    if sketch_rows is not None:
        m = checks.power_of_two("sketch_rows", sketch_rows, _MOST_SKETCH_ROWS)
        if m <= unknowns:
            raise InputError(
                f"sketch_rows={m} must exceed the {unknowns} coefficients to be fitted. "
                "Raise it, or leave it out."
            )
    else:
        m = sizing.rows_for(eps, s) if eps else sizing.default_rows(unknowns + targets, s)
    s = s or sizing.pool_size(m)
    _check_explicit_sizes(sizing, m, s, eps)

    free_to_choose = rule == "calibrated" and sketch_rows is None and pool_size is None
    return Plan(
        n_rows=n,
        n_columns=d,
        targets=targets,
        intercept=intercept,
        method=method,
        rule=rule,
        constants=constants,
        eps=sizing.eps(m, s),
        delta=delta,
        sketch_rows=m,
        pool_size=s,
        exact=free_to_choose and n <= max(4 * m, _ALWAYS_EXACT_ROWS),
    )


def _checked_constants(rule: str, constants: Any, unknowns: int) -> tuple[float, float] | None:
    if checks.one_of("rule", rule, ("calibrated", "theorem")) == "calibrated":
        if constants is not None:
            raise InputError('constants belong to rule="theorem". Pass that too, or drop them.')
        return None
    try:
        large, small = _DEFAULT_CONSTANTS if constants is None else constants
    except (TypeError, ValueError):
        raise InputError(f"constants must be a pair (C, c0); got {constants!r}.") from None
    # The paper needs κ = c0/√d below ½.
    return (
        checks.real_between("C", large, 1e-6, 1e6),
        checks.real_between("c0", small, 1e-6, math.sqrt(unknowns) / 2),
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
