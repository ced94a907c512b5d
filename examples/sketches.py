"""BGP and its rivals, each as a function of (X, m, seed) that returns S·X, with E[SᵀS] = I."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import hadamard
from scipy.sparse import csc_array

import bgp_dask as bgp

from .common import Floats

Sketcher = Callable[[Floats, int, int], Floats]
_RADIX, _GAUSSIAN_BLOCK_ROWS = 16, 1024


def pooled(X: Floats, m: int, seed: int, method: str) -> Floats:
    plan = bgp.plan(*X.shape, sketch_rows=m, method=method)
    return bgp.apply_sketch(X, plan, seed=seed).compute(scheduler="synchronous")


def srht(X: Floats, m: int, seed: int) -> Floats:
    """Signs, a Hadamard transform as a few small matrix products, and m of its rows."""
    rng, (n, width) = np.random.default_rng(seed), X.shape
    padded = 1 << (n - 1).bit_length()
    mixed, done = np.zeros((padded, width)), 1
    np.multiply(X, rng.choice([-1.0, 1.0], (n, 1)), out=mixed[:n])
    spare = np.empty_like(mixed)
    while done < padded:
        radix = min(_RADIX, padded // done)
        shape = (-1, radix, done * width)
        np.matmul(hadamard(radix, dtype=float), mixed.reshape(shape), out=spare.reshape(shape))
        mixed, spare, done = spare, mixed, done * radix
    return mixed[rng.choice(padded, m, replace=False)] / np.sqrt(m)


def sparse(X: Floats, m: int, seed: int, copies: int) -> Floats:
    """Adds each row, with a random sign, to one random row in each of `copies` bands."""
    rng, n, band = np.random.default_rng(seed), len(X), m // copies
    places = rng.integers(band, size=(n, copies)) + band * np.arange(copies)
    signs = rng.choice([-1.0, 1.0], n * copies) / np.sqrt(copies)
    return csc_array((signs, places.ravel(), copies * np.arange(n + 1)), shape=(m, n)) @ X


def gaussian(X: Floats, m: int, seed: int) -> Floats:
    rng, total = np.random.default_rng(seed), np.zeros((m, X.shape[1]))
    for start in range(0, len(X), _GAUSSIAN_BLOCK_ROWS):
        block = X[start : start + _GAUSSIAN_BLOCK_ROWS]
        total += rng.standard_normal((m, len(block))) @ block
    return total / np.sqrt(m)


def uniform(X: Floats, m: int, seed: int) -> Floats:
    return X[np.random.default_rng(seed).choice(len(X), m, replace=False)] * np.sqrt(len(X) / m)


SKETCHES: dict[str, Sketcher] = {
    "BGP butterfly": partial(pooled, method="butterfly"),
    "BGP streaming": partial(pooled, method="streaming"),
    "SRHT": srht,
    "CountSketch": partial(sparse, copies=1),
    "OSNAP, 8 a column": partial(sparse, copies=8),
    "Gaussian": gaussian,
    "uniform rows": uniform,
}
