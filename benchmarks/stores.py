"""Regression problems in zarr, with their exact answers."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import zarr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .harness import CORES

CHUNK_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Problem:
    A: str
    b: str
    exact: NDArray[np.float64]
    std_error: NDArray[np.float64]

    def distance(self, coef: NDArray[np.float64] | None) -> str:
        """From the exact answer, in standard errors: the root mean square of the coefficients'."""
        if coef is None:
            return ""
        return f"{np.sqrt(np.mean(((np.ravel(coef) - self.exact) / self.std_error) ** 2)):.2g}"


def make_problem(
    folder: str, n: int, d: int, *, compressed: bool = False, condition: float = 10
) -> Problem:
    """Chunks come in pairs with the same rows and opposite residuals, so that Aᵀr = 0.

    The pairs share one block of features, so that a large store is made quickly.
    """
    rng, rows = np.random.default_rng(0), CHUNK_BYTES // (8 * d)
    assert n % (2 * rows) == 0
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    block = rng.normal(size=(rows, d)) * np.geomspace(1, 1 / condition, d) @ rotation
    paths, exact, noise = _paths(folder, n, d), rng.normal(size=d), 10 / condition
    A, b = _arrays(paths, n, d, compressed)
    A[:rows] = block
    with open(f"{paths[0]}/c/0/0", "rb") as first:
        encoded = first.read()
    for i in range(1, n // rows):
        _write_chunk(paths[0], i, encoded)
    residuals = rng.normal(size=(n // rows // 2, 1, rows)) * [[1], [-1]] * noise
    b[:] = (block @ exact + residuals).ravel()
    os.sync()  # or the disk would still be writing during the first timings
    inverse = np.linalg.inv(np.linalg.qr(block, mode="r"))
    return Problem(*paths, exact, noise * np.linalg.norm(inverse, axis=1) * np.sqrt(rows / n))


def independent_problem(folder: str, n: int, d: int) -> Problem:
    """Every row is drawn afresh, as a route that learns from earlier rows must be tried on.

    Neighbouring columns are correlated, which makes the condition number about 9.
    """
    rows, paths = CHUNK_BYTES // (8 * d), _paths(folder, n, d)
    assert n % rows == 0
    b, truth = _arrays(paths, n, d, False)[1], np.random.default_rng(0).normal(size=d)

    def products(chunk: int) -> NDArray[np.float64]:
        rng = np.random.default_rng([1, chunk])
        block = rng.standard_normal((rows, d + 2))
        features, noise = block[:, :d] + 0.8 * block[:, 1:-1], block[:, -1]
        _write_chunk(paths[0], chunk, features.data)
        b[chunk * rows : (chunk + 1) * rows] = features @ truth + noise
        return np.c_[features.T @ features, noise @ features]

    with threadpool_limits(1), ThreadPoolExecutor(CORES) as pool:
        total = sum(pool.map(products, range(n // rows)))
    os.sync()
    inverse = np.linalg.inv(total[:, :-1])
    return Problem(*paths, truth + inverse @ total[:, -1], np.sqrt(inverse.diagonal()))


def _paths(folder: str, n: int, d: int) -> tuple[str, str]:
    return f"{folder}/A-{n}-{d}.zarr", f"{folder}/b-{n}-{d}.zarr"


def _arrays(paths: tuple[str, str], n: int, d: int, compressed: bool) -> list[zarr.Array]:
    rows = CHUNK_BYTES // (8 * d)
    options = {"dtype": "f8", "compressors": "auto" if compressed else None, "overwrite": True}
    return [
        zarr.create_array(paths[0], shape=(n, d), chunks=(rows, d), **options),
        zarr.create_array(paths[1], shape=(n,), chunks=(rows,), **options),
    ]


def _write_chunk(path: str, index: int, encoded: bytes | memoryview) -> None:
    os.makedirs(f"{path}/c/{index}", exist_ok=True)
    with open(f"{path}/c/{index}/0", "wb") as chunk:
        chunk.write(encoded)
