"""The R factor of some rows, which is a sketch with no error."""

from dataclasses import replace

import numpy as np

from ...accumulators.gram import Gram
from ...accumulators.triangle import Triangle
from ...arrays import Floats
from ...data.batch import require_no_overflow
from ...data.dataset import Dataset
from ...data.reads import Steps, Total, read
from ...engine.blas import blas_threads_for
from ...estimators.estimate import shape_of
from ...estimators.least_squares.gram import is_short, pilot_of, solved_gram
from ...formula.spec import Spec
from ...linalg.matrices import r_factor


def read_r_factor(data: Dataset, spec: Spec, shift: Floats) -> Steps[Total[Floats]]:
    """Return the square R factor of the shifted rows, by QR if a Gram matrix would lose digits."""
    with blas_threads_for(spec.width):
        total: Total[Floats] | None = None
        if not is_short(shape_of(data, spec)):
            total = yield from _from_gram(data, spec, shift)
        if not total:
            total = yield from read(Triangle(spec, shift))
        return total.with_value(r_factor(require_no_overflow(total.value)))


def stacked(earlier: Floats, later: Floats) -> Floats:
    """Return the R factor of the rows of two R factors."""
    with blas_threads_for(later.shape[1]):
        return r_factor(np.vstack([earlier, later]))


def _from_gram(data: Dataset, spec: Spec, shift: Floats) -> Steps[Total[Floats] | None]:
    """Return a square root of the rows' Gram matrix, or None if QR is needed for accuracy."""
    pilot = yield from pilot_of(data, spec)
    if not pilot:
        return None
    total = yield from read(Gram(spec, pilot, data.label), is_last=True)
    met = {text: {*found.texts} for text, found in total.value.levels.categories.items()}
    if not total.kept or any(found - {*spec.levels[text]} for text, found in met.items()):
        return None  # a new level means that the source has changed, and the next read says where
    # These rows may be only some of the source's, and lack some of its levels.
    levels = {text: tuple(each for each in spec.levels[text] if each in met[text]) for text in met}
    present = replace(spec, levels=levels)
    solved = solved_gram(total, pilot, present)
    rounding = solved and solved.solution.rounding
    if (
        not (solved and solved.is_usable and rounding)
        or rounding.factor_inaccurate
        or rounding.worse_than_qr
    ):
        return None
    place = {name: j for j, name in enumerate(spec.names)}
    columns = [*(place[name] for name in present.names), *range(len(place), spec.width)]
    rows, own_shift = np.zeros((len(solved.triangle), spec.width)), np.zeros(spec.width)
    rows[:, columns] = solved.triangle
    if spec.intercept:
        own_shift[columns[:-1]] = solved.solution.columns.shift
        # X − shift = (X − own_shift) + 1·(own_shift − shift), and the ones are the last column.
        rows[:, :-1] += np.outer(rows[:, -1], own_shift[:-1] - shift)
    return total.with_value(rows)
