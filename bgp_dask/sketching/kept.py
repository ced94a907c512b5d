"""Plans for sketches that are kept, and so may grow."""

from dataclasses import replace
from typing import Any

from ..checks import Choice
from ..data.design import Shape
from ..errors import InputError
from ..options import MAX_ROWS, STORED_METHODS, SizeOptions
from .plans import Plan, sketch_plan
from .sizes import CalibratedRule, TheoremRule


def plan_to_keep(shape: Shape, options: SizeOptions) -> Plan:
    """As `sketch_plan`, but exact only on request, and by default as large as for endless rows."""
    Choice(*STORED_METHODS).checked("The method of a sketch", options.method or "butterfly")
    if options.method == "gram":
        if options.names_a_size:
            raise InputError(
                'A sketch made with method="gram" is exact, and has no size to choose. Leave out '
                "eps, sketch_rows, pool_size and rule."
            )
        return exact_plan(shape, options.delta)
    if not (options.eps or options.sketch_rows) and options.rule == "calibrated":
        endless = sketch_plan(shape._replace(n=MAX_ROWS), replace(options, method="streaming"))
        options = replace(options, sketch_rows=endless.sketch_rows)
    return replace(sketch_plan(shape, options), exact=False)


def exact_plan(shape: Shape, delta: float) -> Plan:
    """Its sizes are those of the default sketch, which is not made."""
    plan = sketch_plan(
        shape._replace(n=max(1, shape.n), d=max(1, shape.d)), SizeOptions(delta=delta)
    )
    plan = replace(plan, n_rows=shape.n, n_columns=shape.d)
    return replace(plan, method="gram", exact=True, reason="It was asked for.")


def plan_for_more_rows(shape: Shape, sketch_rows: int) -> Plan:
    """d may be 0, if none of the rows is kept and so none has a level."""
    options = SizeOptions(sketch_rows=sketch_rows, method="streaming")
    return replace(sketch_plan(shape._replace(d=1), options), n_columns=shape.d)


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
