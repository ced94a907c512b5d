"""Firm and year effects with clustered errors, beside pyfixest, and at ten times the rows."""

import os

import numpy as np

from .panels import compared, fastest_demeaner, write_panel

_ROWS, _FIRMS, _YEARS, _NUMBERS = 10**7, 10**5, 20, 8
_FORMULA = f"y ~ {' + '.join(f'x{j}' for j in range(_NUMBERS))} | firm + year"


def run(folder: str) -> str:
    path, trial = _write(f"{folder}/panel.parquet", 1), _write(f"{folder}/trial.parquet", 20)
    os.mkdir(tenfold := f"{folder}/tenfold")
    for i in range(10):
        os.link(path, f"{tenfold}/{i}.parquet")
    return compared(_FORMULA, path, trial, fastest_demeaner(_FORMULA, trial), tenfold)


def _write(path: str, smaller: int) -> str:
    """Firms differ in size, and the rows are in no order."""
    rng, rows = np.random.default_rng(0), _ROWS // smaller
    firm = (_FIRMS // smaller * rng.random(rows) ** 1.5).astype(np.int64)
    return write_panel(path, {"firm": firm, "year": rng.integers(_YEARS, size=rows)}, _NUMBERS)
