"""The one place where the method of a least-squares fit is chosen."""

import math
from dataclasses import dataclass, replace

from ...data.dataset import Dataset
from ...data.partitions import chunks_of
from ...data.reads import Steps
from ...errors import InputError
from ...formula.spec import Spec
from ...messages import setting
from ...options import SKETCH_METHODS, SizeOptions
from ...sketching.plans import Plan, Shape, sketch_plan
from ...sketching.waves import FIRST_ROWS_PER_COLUMN
from ..estimate import Settings, shape_of
from ..survey import learn_from_data
from .costs import gram_cost, progressive_cost, projected_eps, wave_sizes
from .gram import by_gram, is_short
from .problem import FirstSolve, LeastSquaresProblem, require_features
from .progressive import by_waves
from .qr import by_qr
from .sketched import by_sketch

_MIN_CHUNKS_TO_CHOOSE_WAVES = 32
"""Waves of fewer chunks than this are too coarse a shuffle of rows that may be sorted."""
_MIN_GAIN = 1.25
"""A smaller saving is not worth giving up the exact answer for."""


@dataclass(frozen=True)
class SourceTraits:
    """What the choice needs to know of the data. The defaults are those of an array in memory."""

    is_counted: bool = True
    has_categories: bool = False
    is_fast_to_read: bool = True
    chunks: float = math.inf

    @classmethod
    def of(cls, data: Dataset, spec: Spec) -> "SourceTraits":
        """Return the traits of a dataset, as this spec reads it."""
        chunks = math.inf if data.rows is None else len(chunks_of(data.table))
        is_counted = data.rows is not None
        return cls(is_counted, bool(spec.lone_categories), data.table.is_fast_to_read, chunks)


def choose_plan(
    shape: Shape, traits: SourceTraits, sizes: SizeOptions, accuracy: str, robust: bool
) -> Plan:
    """Return the plan that a fit of this shape follows. `robust` says that it has a sandwich."""
    method = _asked_for(sizes, accuracy)
    if method in SKETCH_METHODS:
        reason = "It was asked for." if sizes.method else "It is the default."
        return replace(sketch_plan(shape, sizes), reason=reason)
    if sizes.rule != "calibrated" and method == "progressive":
        progressive = setting("method", "progressive")
        raise InputError("The theorem does not cover " + progressive + ". Leave rule out.")
    method, reason = _gram_or_progressive(method, shape, traits, sizes, accuracy, robust)
    default = SizeOptions(delta=sizes.delta, constants=sizes.constants, rule=sizes.rule)
    plan = replace(
        sketch_plan(shape, default), method=method, exact=method == "gram", reason=reason
    )
    if plan.exact:
        return plan
    m, s = wave_sizes(shape, sizes, accuracy, traits.is_fast_to_read)
    return replace(plan, sketch_rows=m, pool_size=s, eps=projected_eps(shape, m, sizes.delta))


def first_solve(data: Dataset, spec: Spec, settings: Settings) -> Steps[FirstSolve]:
    """Choose a method, and return the solution that its first read gives."""
    accuracy, robust = settings.options.accuracy, settings.sandwich_kind(spec) is not None
    asked, traits = _asked_for(settings.sizes, accuracy), SourceTraits.of(data, spec)

    def plan_for(spec: Spec) -> Plan:
        shape = shape_of(data, spec)  # a category has no columns before its levels are found
        shape = shape._replace(d=max(1, shape.d))
        return choose_plan(shape, traits, settings.sizes, accuracy, robust)

    def problem_of(spec: Spec, method: str) -> LeastSquaresProblem:
        is_exact = method == "gram" and (asked != "auto" or robust)
        return LeastSquaresProblem(data, spec, settings, "full" if is_exact else accuracy)

    def suits_gram(spec: Spec) -> bool:
        if data.rows is None:
            return asked in ("auto", "gram")
        return plan_for(spec).method == "gram" and not is_short(shape_of(data, spec))

    if asked in SKETCH_METHODS or not suits_gram(spec):  # the other methods need counts and levels
        spec = yield from learn_from_data(data, spec)
        data.count()
        require_features(spec)
        problem = problem_of(spec, (plan := plan_for(spec)).method)
        if plan.method == "progressive":
            reason = "The values are too large or small to square, so QR took the waves' place."
            fallback = replace(plan, method="gram", exact=True, reason=reason)
            return (yield from by_waves(problem, plan)) or (yield from by_qr(problem, fallback))
        if plan.method != "gram" or is_short(shape_of(data, spec)):
            return (yield from (by_qr if plan.exact else by_sketch)(problem, plan))
    return (yield from by_gram(problem_of(spec, "gram"), plan_for))


def _asked_for(sizes: SizeOptions, accuracy: str) -> str:
    is_refined = accuracy != "sketch" and not sizes.names_a_size
    return sizes.method or ("auto" if is_refined else "butterfly")


def _gram_or_progressive(
    asked: str, shape: Shape, traits: SourceTraits, sizes: SizeOptions, accuracy: str, robust: bool
) -> tuple[str, str]:
    """Return which of the two methods to use, and the reason to give the user."""
    if asked == "gram":
        return "gram", "It was asked for."
    if robust:
        return "gram", "Robust errors need the exact Hessian."
    if is_short(shape) or shape.n < 4 * FIRST_ROWS_PER_COLUMN * shape.width:
        return "gram", "With so few rows, a sketch would save nothing."
    if traits.chunks < (2 if asked == "progressive" else _MIN_CHUNKS_TO_CHOOSE_WAVES):
        return "gram", "The source has too few chunks to be read in waves."
    if asked == "progressive":
        return "progressive", "It was asked for."
    if accuracy == "full":
        return "gram", "Full accuracy needs the exact Hessian."
    if not traits.is_counted:
        return "gram", "It needs no count of the rows first."
    if traits.has_categories:
        return "gram", "It keeps categories as codes, and finds their levels as it reads."
    m, _ = wave_sizes(shape, replace(sizes, sketch_rows=None), accuracy, traits.is_fast_to_read)
    too_small = (sizes.sketch_rows or m) < 4 * shape.d or sizes.rule != "calibrated"
    ratio = gram_cost(shape) / progressive_cost(
        shape, sizes.sketch_rows or m, accuracy, traits.is_fast_to_read
    )
    if ratio <= _MIN_GAIN or too_small:
        return "gram", "At this shape, sketching the Gram matrix would save little or nothing."
    return "progressive", f"At this width, it should take {1 / ratio:.0%} of the Gram route's work."
