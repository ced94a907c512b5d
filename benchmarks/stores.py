"""Regression problems in zarr, whose exact answer is known without solving them."""

import os
from dataclasses import dataclass

import numpy as np
import zarr
from numpy.typing import NDArray

CHUNK_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Problem:
    A: str
    b: str
    exact: NDArray[np.float64]

    def error(self, coef: NDArray[np.float64] | None) -> str:
        """The largest coefficient's error. The coefficients are standard normal."""
        return "" if coef is None else f"{abs(np.ravel(coef) - self.exact).max():.1e}"


def make_problem(
    folder: str, n: int, d: int, *, compressed: bool = False, condition: float = 10
) -> Problem:
    """Chunks come in pairs with the same rows and opposite residuals, so that Aᵀr = 0.

    The pairs share one block of features, as drawing them all would outlast the benchmark.
    """
    rng, rows = np.random.default_rng(0), CHUNK_BYTES // (8 * d)
    assert n % (2 * rows) == 0
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    block = rng.normal(size=(rows, d)) * np.geomspace(1, 1 / condition, d) @ rotation
    problem = Problem(f"{folder}/A-{n}.zarr", f"{folder}/b-{n}.zarr", rng.normal(size=d))
    options = {"dtype": "f8", "compressors": "auto" if compressed else None, "overwrite": True}
    A = zarr.create_array(problem.A, shape=(n, d), chunks=(rows, d), **options)
    b = zarr.create_array(problem.b, shape=(n,), chunks=(rows,), **options)
    A[:rows] = block
    with open(f"{problem.A}/c/0/0", "rb") as first:
        encoded = first.read()
    for i in range(1, n // rows):
        os.makedirs(f"{problem.A}/c/{i}", exist_ok=True)
        with open(f"{problem.A}/c/{i}/0", "wb") as chunk:
            chunk.write(encoded)
    residuals = rng.normal(size=(n // rows // 2, 1, rows)) * [[1], [-1]] * (10 / condition)
    b[:] = (block @ problem.exact + residuals).ravel()
    os.sync()  # or the disk would still be writing during the first timings
    return problem
