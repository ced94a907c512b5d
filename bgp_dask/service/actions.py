"""The calls into the library, one for each kind of order."""

from typing import Any

import numpy as np

from .. import api
from ..dry_runs import dry_run
from ..errors import InputError
from ..keywords import sizing_and_data
from ..planner import Plan
from ..results import Sketch, open_sketch
from .finding import find_sketches
from .limits import require_small_sketch
from .locations import confined
from .orders import Order

Values = dict[str, Any]


def require_small_plan(plan: Plan, most_bytes: int) -> None:
    require_small_sketch(plan._width if plan.exact else plan.sketch_rows, plan._width, most_bytes)


def _fit(_: Order, options: Values, running: Values) -> Values:
    return api.lstsq(options.pop("source"), options.pop("target"), **options, **running).to_dict()


def _plan(order: Order, options: Values, running: Values) -> Values:
    sizing, data = sizing_and_data(options)
    plan = dry_run(options["source"], options["target"], running["client"], data, sizing)
    require_small_plan(plan, order.most_sketch_bytes)
    return plan.to_dict()


def _sketch(order: Order, options: Values, running: Values) -> Values:
    A, b, out = options.pop("source"), options.pop("target"), options.pop("out")
    stored = _finished(out) if order.repeated and not options.get("overwrite") else None
    # The last attempt may have been cut short just after it saved. Only the data can tell.
    if (
        stored
        and stored.seed == options["seed"]
        and _same(stored, api.sketch(A, b, **options, **running))
    ):
        return stored.to_dict()
    return api.sketch(A, b, out=out, **options, **running).to_dict()


def _update(order: Order, options: Values, running: Values) -> Values:
    old = _opened(order, path := options.pop("sketch"))
    for source in old._record.sources:  # a sketch is only a file, and can name any source
        named = {"source": source.A, "target": source.b, "weights": source.weights or []}
        confined(named, order.roots)
    new = old.update(**options, **running)
    if new is not old:
        new.save(path, overwrite=True)
    return new.to_dict()


def _solve(order: Order, options: Values, _: Values) -> Values:
    return _opened(order, options.pop("sketch")).solve(**options).to_dict()


def _list(order: Order, options: Values, _: Values) -> Values:
    return {"sketches": find_sketches(order.roots, options["under"])}


def _opened(order: Order, path: str) -> Sketch:
    sketch = open_sketch(path)
    require_small_plan(sketch.plan, order.most_sketch_bytes)
    return sketch


def _finished(path: str) -> Sketch | None:
    try:
        sketch = open_sketch(path)
    except InputError:
        return None
    return sketch if sketch.finished else None


def _same(one: Sketch, other: Sketch) -> bool:
    """To rounding, which depends on the order of the sums."""
    if one.to_dict() | {"plan": None} != other.to_dict() | {"plan": None}:
        return False
    a, b = one._record.values, other._record.values
    return a.shape == b.shape and bool(np.all(abs(a - b) <= 1e-9 * abs(a).max(axis=0)))


ACTIONS = {
    "fit": _fit,
    "plan": _plan,
    "sketch": _sketch,
    "update": _update,
    "solve": _solve,
    "list": _list,
}
