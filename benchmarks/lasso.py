"""A cross-validated path beside our own exact fit."""

from functools import partial

import dask
import numpy as np

import bgp_dask as bgp

from .harness import CORES, Timing, race, table
from .panels import write_panel
from .stores import independent_problem

EXACT, LASSO, NET = "exact fit by `regress`", "**lasso**", "**elastic net**, `l1_ratio=0.5`"
_TABLE_ROWS, _NUMBERS = 10**7, 8


def run(folder: str) -> str:
    shops = {"shop": np.random.default_rng(0).integers(50, size=_TABLE_ROWS)}
    terms = " + ".join(f"x{j}" for j in range(_NUMBERS))
    narrow = _raced(f"y ~ {terms} + C(shop)", write_panel(f"{folder}/t.parquet", shops, _NUMBERS))
    problem = independent_problem(folder, 2**21, 256)
    return _compared(_raced("y ~ X", {"X": problem.A, "y": problem.b}), narrow)


def _raced(formula: str, data: object) -> dict[str, Timing]:
    path = partial(bgp.penalty_path, formula, data, standardize=False, seed=1)
    exact = partial(bgp.regress, formula, data)
    entrants = {EXACT: exact, LASSO: path, NET: partial(path, l1_ratio=0.5)}
    with dask.config.set(num_workers=CORES):
        race(entrants, 1)
        return race(entrants, patience=20)


def _compared(wide: dict[str, Timing], narrow: dict[str, Timing]) -> str:
    both = {"2²¹ × 256, zarr": wide, "10⁷ Parquet rows, 8 numbers and 50 levels": narrow}
    rows = [
        [data, job, timing, f"{timing.median / timings[EXACT].median:.2f}"]
        for data, timings in both.items()
        for job, timing in timings.items()
    ]
    return table(["data", "job", "seconds: median (range)", "÷ exact fit"], rows)
