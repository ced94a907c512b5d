"""The passes that refinement asks for. `solver.Passes` says what each computes."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.design import Design
from ..data.rows import too_large
from ..engine.passes import Pass, run_pass
from ..engine.reduction import Partial
from ..engine.runner import Runner
from ..errors import RunError
from .dense import Arrays
from .gradient import CompensatedGradient, Gradient
from .robust import RobustVariances
from .whitened_gram import WhitenedGram


class DataPasses:
    """Runs passes over a design, counts them, and checks that each sees the rows the first saw."""

    def __init__(
        self, design: Design, runner: Runner, first: Partial, column_norms: Floats
    ) -> None:
        self._design, self._runner, self._first = design, runner, first
        # Rounding can differ by this much between two orders of summation.
        ulps = 1024 + min(first.kept, 2**25) / 4
        self._slack = np.finfo(np.float64).eps * ulps * np.sqrt(first.kept) * column_norms
        self.count = 1

    def gradient(self, residual: Floats, tail_scale: Floats) -> tuple[Floats, Floats, Floats]:
        return self._run(Gradient(residual, tail_scale))

    def precise_gradient(self, residual: Floats) -> tuple[Floats, Floats]:
        high, low, squares = self._run(CompensatedGradient(residual))
        return high + low, squares

    def gram(
        self, whitener: Floats | None, residual: Floats, tail_scale: Floats
    ) -> tuple[Floats, Floats]:
        return self._run(WhitenedGram(whitener, residual, tail_scale))

    def robust_variances(self, influence: Floats, residual: Floats) -> Floats:
        return self._run(RobustVariances(influence, residual))[0]

    def _run(self, each: Pass[Arrays]) -> Any:
        self.count += 1
        stage = f"pass {self.count}: {each.stage}"
        total = run_pass(each, self._design, self._runner, stage=stage)
        first = self._first
        same_rows = (total.kept, total.absent) == (first.kept, first.absent)
        if not same_rows or (np.abs(total.sums - first.sums) > self._slack).any():
            raise RunError(
                f"The data changed between the first pass and pass {self.count}. Fit it again when "
                "nothing is writing to it, and persist a Dask array that differs each time it runs."
            )
        if not all(np.isfinite(part).all() for part in total.value):
            raise too_large()
        return total.value
