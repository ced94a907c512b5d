"""Plans for sketches that are kept, and so may grow."""

from dataclasses import replace
from typing import Any

from .plans import Plan, plan
from .sizes import MOST_ROWS, CalibratedRule, TheoremRule


def plan_to_keep(n: int, d: int, **options: Any) -> Plan:
    """As `plan`, but never exact, and by default as large as for endless rows."""
    sized = any(options.get(name) is not None for name in ("eps", "sketch_rows"))
    if not sized and options.get("rule", "calibrated") == "calibrated":
        endless: dict[str, Any] = options | {"method": "streaming"}
        options["sketch_rows"] = plan(MOST_ROWS, d, **endless).sketch_rows
    return replace(plan(n, d, **options), exact=False)


def plan_for_more_rows(n: int, d: int, targets: int, intercept: bool, sketch_rows: int) -> Plan:
    """d may be 0, if none of the rows is kept and so none has a level."""
    sizes = plan(
        n, 1, targets=targets, intercept=intercept, sketch_rows=sketch_rows, method="streaming"
    )
    return replace(sizes, n_columns=d)


def plan_of_sum(*, segments: list[tuple[int, int]], constants: Any, **shape: Any) -> Plan:
    """`segments` are (how many, of how many rows). The smallest pool decides ε."""
    m, unknowns = shape["sketch_rows"], max(1, shape["n_columns"] + shape["intercept"])
    pool_size = min(rows for _, rows in segments) // m
    given = (shape["n_rows"], unknowns, shape["delta"], shape["method"] == "streaming")
    sizing = TheoremRule(*given, *constants) if constants else CalibratedRule(*given)
    return Plan(
        rule="theorem" if constants else "calibrated",
        constants=constants,
        eps=sizing.eps(m, pool_size),
        pool_size=pool_size,
        exact=False,
        _runs=tuple(segments),
        **shape,
    )
