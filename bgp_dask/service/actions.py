"""The actions: one call into the library for each kind of request.

Each takes the work item, the request's options, and the `client` and `progress` to execute with.
"""

import numpy as np

from .. import api
from ..dry_runs import dry_run
from ..errors import InputError
from ..options import DrawOptions, JsonObject
from ..results.fit import Fit
from ..results.path import Path
from ..results.sketch import Sketch, open_sketch, state_of
from ..sketching.plans import Plan, result_shape
from .dispatch import WorkItem
from .limits import require_small_sketch
from .request_paths import with_checked_paths
from .saved_fits import predict, with_save_option
from .sketch_search import find_sketches


def require_small_plan(plan: Plan, max_bytes: int) -> None:
    """Refuse a plan whose sketch would take more than `max_bytes`."""
    require_small_sketch(*result_shape(plan), max_bytes)


@with_save_option
def _fit(_: WorkItem, options: JsonObject, execution: JsonObject) -> Fit:
    return api.lstsq(options.pop("source"), options.pop("target"), **options, **execution)


@with_save_option
def _regress(_: WorkItem, options: JsonObject, execution: JsonObject) -> Fit:
    formula, source = options.pop("formula"), options.pop("source")
    return api.regress(formula, source, **options, **execution)


@with_save_option
def _path(_: WorkItem, options: JsonObject, execution: JsonObject) -> Path:
    formula, source = options.pop("formula"), options.pop("source")
    return api.penalty_path(formula, source, **options, **execution)


def _plan(work: WorkItem, options: JsonObject, execution: JsonObject) -> JsonObject:
    DrawOptions.taken_from(options)  # drop any seed, which a plan does not use
    options = {name: value for name, value in options.items() if name not in ("save", "overwrite")}
    plan = dry_run(options.pop("source"), options.pop("target"), execution["client"], options)
    require_small_plan(plan, work.max_sketch_bytes)
    return plan.to_dict()


def _sketch(work: WorkItem, options: JsonObject, execution: JsonObject) -> JsonObject:
    A, b, out = options.pop("source"), options.pop("target"), options.pop("out")
    stored = _finished(out) if work.repeated and not options.get("overwrite") else None
    # An earlier attempt may have been cut short just after it saved. To find out whether the
    # stored sketch is its work, sketch again and compare.
    if (
        stored
        and stored.seed == options["seed"]
        and _same(stored, api.sketch(A, b, **options, **execution))
    ):
        return stored.to_dict()
    return api.sketch(A, b, out=out, **options, **execution).to_dict()


def _update(work: WorkItem, options: JsonObject, execution: JsonObject) -> JsonObject:
    path = options.pop("sketch")
    old = _opened(work, path)
    for source in state_of(old).sources:  # a sketch is only a file, and can name any source
        paths = {"source": source.A, "target": source.b, "weights": source.weights or []}
        with_checked_paths(paths, work.roots)
    new = old.update(**options, **execution)
    if new is not old:
        new.save(path, overwrite=True)
    return new.to_dict()


@with_save_option
def _solve(work: WorkItem, options: JsonObject, _: JsonObject) -> Fit:
    return _opened(work, options.pop("sketch")).solve(**options)


def _list(work: WorkItem, options: JsonObject, _: JsonObject) -> JsonObject:
    return {"sketches": find_sketches(work.roots, options["under"])}


def _opened(work: WorkItem, path: str) -> Sketch:
    sketch = open_sketch(path)
    require_small_plan(sketch.plan, work.max_sketch_bytes)
    return sketch


def _finished(path: str) -> Sketch | None:
    try:
        sketch = open_sketch(path)
    except InputError:
        return None
    return sketch if sketch.finished else None


def _same(one: Sketch, other: Sketch) -> bool:
    """Return whether two sketches agree up to rounding, which depends on the order of the sums."""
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
