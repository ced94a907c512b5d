"""Plans for the sketches that users keep, which may later be given more rows or be merged."""

from dataclasses import replace
from typing import Any

from ..checks import Choice
from ..errors import InputError
from ..messages import setting
from ..options import MAX_ROWS, STORED_METHODS, SizeOptions
from .plans import Plan, Runs, Shape, exact_plan, sketch_plan, with_history
from .sizes import CalibratedRule, TheoremRule

ASKED_FOR = "It was asked for."
"""The reason that a plan gives for an exact sketch."""


def plan_to_keep(shape: Shape, options: SizeOptions) -> Plan:
    """Plan a sketch to keep. It is exact only on request, and by default suits any row count."""
    Choice(*STORED_METHODS).checked("The method of a sketch", options.method or "butterfly")
    if options.method == "gram":
        if options.names_a_size:
            raise InputError(
                "A sketch made with "
                + setting("method", "gram")
                + " is exact, and has no size to choose. Leave out "
                "eps, sketch_rows, pool_size and rule."
            )
        return exact_plan(shape, ASKED_FOR, options.delta)
    if not (options.eps or options.sketch_rows) and options.rule == "calibrated":
        endless = sketch_plan(shape._replace(n=MAX_ROWS), replace(options, method="streaming"))
        options = replace(options, sketch_rows=endless.sketch_rows)
    return replace(sketch_plan(shape, options), exact=False)


def plan_for_more_rows(shape: Shape, sketch_rows: int) -> Plan:
    """Plan the sketch of rows that are to be added to a sketch of `sketch_rows` rows.

    `shape.d` may be 0, as when the only features are categories in which no row has a level.
    """
    options = SizeOptions(sketch_rows=sketch_rows, method="streaming")
    return replace(sketch_plan(shape._replace(d=1), options), n_columns=shape.d)


def plan_of_sum(*, runs: Runs, constants: Any, **shape: Any) -> Plan:
    """Return the plan of a sum of sketches, whose ε is that of the smallest pool among them."""
    m, unknowns = shape["sketch_rows"], max(1, shape["n_columns"] + shape["intercept"])
    pool_size = min(rows for _, rows in runs) // m
    given = (shape["n_rows"], unknowns, shape["delta"], shape["method"] == "streaming")
    sizing = TheoremRule(*given, *constants) if constants else CalibratedRule(*given)
    plan = Plan(
        rule="theorem" if constants else "calibrated",
        constants=constants,
        eps=sizing.eps(m, pool_size),
        pool_size=pool_size,
        exact=False,
        **shape,
    )
    return with_history(plan, runs)
