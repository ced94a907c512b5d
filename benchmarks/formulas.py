"""What a formula costs beside `lstsq`, and what a filter saves."""

import os
from collections.abc import Callable
from functools import partial

import dask
import numpy as np

import bgp_dask as bgp

from .harness import CORES, race, table
from .panels import write_panel

_YEARS, _YEAR_ROWS = 20, 500_000
_NUMBERS = [f"x{j}" for j in range(8)]


def jobs(folder: str) -> dict[str, Callable[[], bgp.Fit]]:
    """Write a lake with a folder for each year, and return the fits of it."""
    shops = {"shop": np.random.default_rng(0).integers(50, size=_YEAR_ROWS)}
    for year in range(2000, 2000 + _YEARS):
        os.mkdir(part := f"{folder}/year={year}")
        write_panel(f"{part}/0.parquet", shops, len(_NUMBERS))
    plain = f"y ~ {' + '.join(_NUMBERS)}"
    exact = {"features": _NUMBERS, "intercept": True, "accuracy": "full"}
    return {
        "`lstsq`, 8 numbers": partial(bgp.lstsq, folder, "y", **exact),
        "the same as a formula": partial(bgp.regress, plain, folder),
        "with a filter that keeps every year": partial(
            bgp.regress, plain, folder, where="year >= 2000"
        ),
        "with a filter that keeps 2 years of 20": partial(
            bgp.regress, plain, folder, where="year >= 2018"
        ),
        "with `I(x0**2) + x1:x2 + C(shop)`": partial(
            bgp.regress, f"{plain} + I(x0**2) + x1:x2 + C(shop)", folder
        ),
        "clustered by shop": partial(bgp.regress, plain, folder, cluster="shop"),
    }


def run(folder: str) -> str:
    entrants = jobs(folder)
    with dask.config.set(num_workers=CORES):
        race(entrants, 1)
        timings = race(entrants, 5)
    first = next(iter(timings.values())).median
    rows = [[job, t, t.result.passes, f"{t.median / first:.2f}"] for job, t in timings.items()]
    return table(["job", "seconds: median (range)", "reads", "÷ `lstsq`"], rows)
