"""The R factor of a design's rows: a sketch with no error."""

from dataclasses import replace

import numpy as np

from ...accumulators.findings import finite_value
from ...accumulators.triangle import Triangle
from ...arrays import Floats
from ...data.design import Design
from ...engine.blas import blas_threads_for
from ...engine.passes import run_pass
from ...engine.reduction import Partial
from ...engine.runner import Runner
from ...estimators.least_squares.gram import is_short, pilot_of, solved_sums, summed
from ...linalg.matrices import triangle_of


def r_factor(design: Design, runner: Runner) -> Partial[Floats]:
    """Square, and about the design's shift. It takes a second read if a Gram matrix lost digits."""
    with blas_threads_for(design.encoder.width):
        total = None if is_short(design.shape) else _from_gram(design, runner)
        total = total or run_pass(Triangle(), design, runner)
        return total.with_value(triangle_of(finite_value(total)))


def stacked(earlier: Floats, later: Floats) -> Floats:
    """The R factor of the rows of both."""
    with blas_threads_for(later.shape[1]):
        return triangle_of(np.vstack([earlier, later]))


def _from_gram(design: Design, runner: Runner) -> Partial[Floats] | None:
    inputs = tuple(replace(each, discovering=True) for each in design.inputs)
    draft = Design.of(replace(design.roles, inputs=inputs), design.options, design.span, False)
    pilot = pilot_of(draft, runner)
    read = pilot and summed(draft, pilot, runner)
    if not pilot or not read or not read[0].kept:
        return None
    total, whole = read[0], design.encoding
    met = total.value.counts.levels
    if any(met.get(column.name, {}).keys() - set(column.levels) for column in whole.features):
        return None  # the source has changed, and the next read says where
    features = tuple(
        replace(c, levels=tuple(level for level in c.levels if level in met.get(c.name, ())))
        for c in whole.features
    )
    present = replace(whole, features=features)
    solved, _ = solved_sums(total, pilot, present, draft)
    rounding = solved and solved.solution.rounding
    if not (solved and solved.resolved and rounding) or rounding.factor_lost or rounding.behind_qr:
        return None
    place = {name: j for j, name in enumerate(whole.feature_names)}
    width, shift = design.encoder.width, np.zeros(design.encoder.width)
    columns = [*map(place.__getitem__, present.feature_names), *range(len(place), width)]
    rows = np.zeros((len(solved.triangle), width))
    rows[:, columns] = solved.triangle
    if design.encoder.intercept:
        shift[columns[:-1]] = solved.solution.columns.shift
        rows[:, :-1] += np.outer(rows[:, -1], shift[:-1] - design.encoder.shift)
    return replace(total.with_value(rows), sums=0.0)
