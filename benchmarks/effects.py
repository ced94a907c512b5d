"""Firm and year effects with clustered errors, beside pyfixest, and at ten times the rows."""

import os

import numpy as np

from .panels import compared, fastest_demeaner, write_panel

_ROWS, _FIRMS, _YEARS, _NUMBERS = 10**7, 10**5, 20, 8
FORMULA = f"y ~ {' + '.join(f'x{j}' for j in range(_NUMBERS))} | firm + year"


def run(folder: str) -> str:
    path, trial = write(f"{folder}/panel.parquet", 1), write(f"{folder}/trial.parquet", 20)
    os.mkdir(tenfold := f"{folder}/tenfold")
    for i in range(10):
        os.link(path, f"{tenfold}/{i}.parquet")
    return compared(FORMULA, path, trial, fastest_demeaner(FORMULA, trial), tenfold)


def write(path: str, smaller: int) -> str:
    """Firms differ in size, and the rows are in no order."""
    rng, rows = np.random.default_rng(0), _ROWS // smaller
    firm = (_FIRMS // smaller * rng.random(rows) ** 1.5).astype(np.int64)
    return write_panel(path, {"firm": firm, "year": rng.integers(_YEARS, size=rows)}, _NUMBERS)
