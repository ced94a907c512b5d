"""The one place where a route is chosen."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from ...data.design import Design, Shape
from ...data.opening import surveyed, unsurveyed
from ...data.roles import Roles
from ...data.rows import ENDLESS
from ...engine.blas import blas_threads_for
from ...engine.runner import Runner
from ...errors import InputError
from ...options import SKETCH_METHODS, DataOptions, FitOptions, SizeOptions
from ...sketching.plans import Plan, sketch_plan
from ...sketching.waves import FIRST_ROWS_PER_COLUMN, chunks_of
from .base import Estimate, Problem
from .costs import gram_cost, progressive_cost, projected_eps, wave_sizes
from .gram import by_gram, is_short
from .progressive import by_waves
from .qr import by_qr
from .sketched import by_sketch

_MIN_CHUNKS_TO_CHOOSE_WAVES = 32
_MIN_GAIN = 1.25
"""A smaller saving is not worth giving up the exact answer for."""


@dataclass(frozen=True)
class Traits:
    """What the choice needs to know of a source. The defaults are those of an array in memory."""

    counted: bool = True
    categories: bool = False
    raw: bool = True
    chunks: float = math.inf

    @classmethod
    def of(cls, roles: Roles) -> "Traits":
        source = roles.inputs[0].source
        counted = all(each.source.rows is not None for each in roles.inputs)
        chunks = len(chunks_of(source)) if counted else math.inf
        return cls(counted, bool(roles.inputs[0].levels), source.reads_raw, chunks)


def planned(shape: Shape, traits: Traits, sizes: SizeOptions, options: FitOptions) -> Plan:
    method = _asked_for(sizes, options)
    if method in SKETCH_METHODS:
        reason = "It was asked for." if sizes.method else "It is the default."
        return replace(sketch_plan(shape, sizes), reason=reason)
    if sizes.rule != "calibrated" and method == "progressive":
        raise InputError('The theorem does not cover method="progressive". Leave rule out.')
    method, reason = _one_read(method, shape, traits, sizes, options)
    plan = sketch_plan(
        shape, SizeOptions(delta=sizes.delta, constants=sizes.constants, rule=sizes.rule)
    )
    if method == "gram":
        return replace(plan, method=method, exact=True, reason=reason)
    m, s = wave_sizes(shape, sizes, options.accuracy, traits.raw)
    eps = projected_eps(shape, m, sizes.delta)
    return replace(
        plan, method=method, exact=False, reason=reason, sketch_rows=m, pool_size=s, eps=eps
    )


def estimate(
    roles: Roles,
    data: DataOptions,
    sizes: SizeOptions,
    options: FitOptions,
    seed: int,
    runner: Runner,
) -> Estimate:
    asked = _asked_for(sizes, options)
    if asked in SKETCH_METHODS:
        design = surveyed(roles, data, runner.compute, runner.remote)
        plan = planned(design.shape, Traits(), sizes, options)
        problem = Problem(design, options, seed, runner, options.accuracy)
        return (by_qr if plan.exact else by_sketch)(problem, plan)
    traits = Traits.of(roles)

    def plan_for(design: Design) -> Plan:
        shape = design.shape  # a category has no columns before its levels are found
        return planned(shape._replace(d=max(1, shape.d)), traits, sizes, options)

    def problem_of(design: Design, method: str) -> Problem:
        exact = method == "gram" and (asked != "auto" or options.cov != "classical")
        return Problem(design, options, seed, runner, "full" if exact else options.accuracy)

    with blas_threads_for(len(roles.features.positions)):
        draft = unsurveyed(roles, data, runner.remote)
        if draft and _is_for_gram(draft, asked, plan_for):
            return by_gram(problem_of(draft, "gram"), plan_for)
        design = surveyed(roles, data, runner.compute, runner.remote)
        plan = plan_for(design)
        problem = problem_of(design, plan.method)
        if plan.method == "progressive":
            reason = "The values are too large or small to square, so QR took the waves' place."
            fallback = replace(plan, method="gram", exact=True, reason=reason)
            return by_waves(problem, plan) or by_qr(problem, fallback)
        if is_short(design.shape):
            return by_qr(problem, plan)
        draft = cast(Design, unsurveyed(design.roles, data, runner.remote))
        return by_gram(replace(problem, design=draft), plan_for)


def _asked_for(sizes: SizeOptions, options: FitOptions) -> str:
    refined = options.accuracy != "sketch" and not sizes.names_a_size
    return sizes.method or ("auto" if refined else "butterfly")


def _is_for_gram(draft: Design, asked: str, plan_for: Callable[[Design], Plan]) -> bool:
    if draft.span == ENDLESS:
        return asked != "progressive"
    return plan_for(draft).method == "gram" and not is_short(draft.shape)


def _one_read(
    asked: str, shape: Shape, traits: Traits, sizes: SizeOptions, options: FitOptions
) -> tuple[str, str]:
    """ "gram" or "progressive", and why."""
    if asked == "gram":
        return "gram", "It was asked for."
    if options.cov != "classical":
        return "gram", "Robust errors need the exact Hessian."
    if is_short(shape) or shape.n < 4 * FIRST_ROWS_PER_COLUMN * shape.width:
        return "gram", "With so few rows, a sketch would save nothing."
    if traits.chunks < (2 if asked == "progressive" else _MIN_CHUNKS_TO_CHOOSE_WAVES):
        return "gram", "The source has too few chunks to be read in waves."
    if asked == "progressive":
        return "progressive", "It was asked for."
    if options.accuracy == "full":
        return "gram", "Full accuracy needs the exact Hessian."
    if not traits.counted:
        return "gram", "It needs no count of the rows first."
    if traits.categories:
        return "gram", "It keeps categories as codes, and finds their levels as it reads."
    m, _ = wave_sizes(shape, replace(sizes, sketch_rows=None), options.accuracy, traits.raw)
    too_small = (sizes.sketch_rows or m) < 4 * shape.d or sizes.rule != "calibrated"
    ratio = gram_cost(shape) / progressive_cost(
        shape, sizes.sketch_rows or m, options.accuracy, traits.raw
    )
    if ratio <= _MIN_GAIN or too_small:
        return "gram", "At this shape, sketching the Gram matrix would save little or nothing."
    return "progressive", f"At this width, it should take {1 / ratio:.0%} of the Gram route's work."
