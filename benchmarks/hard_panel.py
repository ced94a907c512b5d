"""Worker, firm and year effects, where only a few workers' moves connect the firms."""

import numpy as np

from .panels import compared, write_panel

WORKERS, _WORKERS_PER_FIRM, _YEARS, _MOVERS, _REACH = 10**6, 20, 5, 0.1, 50
FORMULA = "y ~ x0 + x1 | worker + firm + year"


def run(folder: str) -> str:
    path = write(f"{folder}/panel.parquet", WORKERS)
    return compared(FORMULA, path, write(f"{folder}/trial.parquet", WORKERS // 100), "LSMR")


def write(path: str, workers: int) -> str:
    """The firms stand in a ring, and a mover goes once to a firm nearby."""
    rng, firms = np.random.default_rng(0), workers // _WORKERS_PER_FIRM
    home = rng.integers(firms, size=workers)
    away = (home + rng.integers(-_REACH, _REACH + 1, workers)) % firms
    leaves = np.where(rng.random(workers) < _MOVERS, rng.integers(1, _YEARS, workers), _YEARS)
    year, worker = np.divmod(np.arange(_YEARS * workers), workers)
    firm = np.where(year < leaves[worker], home[worker], away[worker])
    return write_panel(path, {"worker": worker, "firm": firm, "year": year}, 2)
