"""The calls into the library, one for each kind of order."""

import numpy as np

from .. import api
from ..dry_runs import dry_run
from ..errors import InputError
from ..options import DrawOptions, JsonObject
from ..results.fit import Fit
from ..results.path import Path
from ..results.sketch import Sketch, open_sketch, state_of
from ..sketching.plans import Plan, result_shape
from .finding import find_sketches
from .limits import require_small_sketch
from .locations import confined
from .orders import Order
from .saved import predict, saving


def require_small_plan(plan: Plan, most_bytes: int) -> None:
    require_small_sketch(*result_shape(plan), most_bytes)


@saving
def _fit(_: Order, options: JsonObject, running: JsonObject) -> Fit:
    return api.lstsq(options.pop("source"), options.pop("target"), **options, **running)


@saving
def _regress(_: Order, options: JsonObject, running: JsonObject) -> Fit:
    formula, source = options.pop("formula"), options.pop("source")
    return api.regress(formula, source, **options, **running)


@saving
def _path(_: Order, options: JsonObject, running: JsonObject) -> Path:
    formula, source = options.pop("formula"), options.pop("source")
    return api.penalty_path(formula, source, **options, **running)


def _plan(order: Order, options: JsonObject, running: JsonObject) -> JsonObject:
    DrawOptions.taken_from(options)  # a fit's request can be planned as it is
    options = {name: value for name, value in options.items() if name not in ("save", "overwrite")}
    plan = dry_run(options.pop("source"), options.pop("target"), running["client"], options)
    require_small_plan(plan, order.most_sketch_bytes)
    return plan.to_dict()


def _sketch(order: Order, options: JsonObject, running: JsonObject) -> JsonObject:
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


def _update(order: Order, options: JsonObject, running: JsonObject) -> JsonObject:
    old = _opened(order, path := options.pop("sketch"))
    for source in state_of(old).sources:  # a sketch is only a file, and can name any source
        named = {"source": source.A, "target": source.b, "weights": source.weights or []}
        confined(named, order.roots)
    new = old.update(**options, **running)
    if new is not old:
        new.save(path, overwrite=True)
    return new.to_dict()


@saving
def _solve(order: Order, options: JsonObject, _: JsonObject) -> Fit:
    return _opened(order, options.pop("sketch")).solve(**options)


def _list(order: Order, options: JsonObject, _: JsonObject) -> JsonObject:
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
    a, b = state_of(one).values, state_of(other).values
    if one.plan.exact:  # an R factor is not unique
        a, b = a.T @ a, b.T @ b
    return a.shape == b.shape and bool(np.all(abs(a - b) <= 1e-9 * abs(a).max(axis=0)))


ACTIONS = {
    "fit": _fit,
    "regress": _regress,
    "path": _path,
    "predict": predict,
    "plan": _plan,
    "sketch": _sketch,
    "update": _update,
    "solve": _solve,
    "list": _list,
}
