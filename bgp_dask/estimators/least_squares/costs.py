"""A model of what the one-read methods cost. Nothing is timed, so that a seed repeats a fit.

The unit is the time of one floating-point operation in BLAS. The constants were measured on AVX2.
"""

import itertools
import math

from scipy.special import ndtri

from ...errors import InputError
from ...linalg.steps import SHARE_OF_STD_ERROR, bonferroni_quantile
from ...messages import setting
from ...options import SizeOptions
from ...sketching.plans import Shape
from ...sketching.sizes import ceil_power_of_two, floor_power_of_two
from ...sketching.waves import SKETCHES_PER_WAVE, WAVE_ENDS

_SKETCHING, _RAW_READ, DECODED_READ = 150, 50, 213
"""What it costs to sketch one value, to read it uncompressed, and to read and decode it.

The last is a core's 40 GFLOP/s over the 1.5 GB/s at which it reads.
"""
_FACTORING, _GRAM_FACTORING = 90, 60
"""What the algebra on the driver costs the progressive and the Gram method, times width³."""
_WAVES = 2e9
"""What the waits between the waves cost in all."""
_MIN_ROWS_PER_COLUMN, _MIN_CHEAP_ROWS = 4, 4096
"""A sketch with more rows is more accurate, and up to `_MIN_CHEAP_ROWS` they cost little."""
_MIN_POOL, _MIN_SEGMENT_ROWS = 4, 2**13
"""Larger pools make a sketch less noisy, and need longer Hadamard transforms."""


def gram_cost(shape: Shape) -> float:
    """Return the cost of the Gram method."""
    return shape.n * shape.width * (_RAW_READ + shape.width) + _GRAM_FACTORING * shape.width**3


def wave_sizes(shape: Shape, sizes: SizeOptions, accuracy: str, raw: bool) -> tuple[int, int]:
    """Return the rows m and the pool size s of each of the progressive method's sketches."""
    least = ceil_power_of_two(_MIN_ROWS_PER_COLUMN * shape.d)
    if sizes.sketch_rows and sizes.sketch_rows < least:
        raise InputError(
            setting("method", "progressive")
            + f" needs sketch_rows of at least {least:,} for {shape.d:,} "
            f"columns; got {sizes.sketch_rows}. Raise it, or leave it out."
        )
    first_wave = floor_power_of_two(shape.n * WAVE_ENDS[0])
    m = max(least, 16, min(_MIN_CHEAP_ROWS, first_wave))
    if accuracy == "statistical":
        m = min((m, 2 * m, 4 * m), key=lambda rows: progressive_cost(shape, rows, accuracy, raw))
    while sizes.eps and projected_eps(shape, m, sizes.delta) > sizes.eps:
        m *= 2
    m = sizes.sketch_rows or m
    return m, sizes.pool_size or max(_MIN_POOL, min(_MIN_SEGMENT_ROWS, first_wave) // m)


def progressive_cost(shape: Shape, m: int, accuracy: str, raw: bool) -> float:
    """Return the cost of the progressive method, with the gradient reads that it should need."""
    n, width = shape.n, shape.width
    multiplied = n * WAVE_ENDS[0] + m * SKETCHES_PER_WAVE * (len(WAVE_ENDS) - 1)
    cost = n * width * _SKETCHING + multiplied * width**2 + _FACTORING * width**3 + _WAVES
    error, gain = projected_error(shape, m), _gain(shape, m)
    while (
        accuracy != "sketch"
        and error * bonferroni_quantile(shape.d * shape.targets) > SHARE_OF_STD_ERROR
        and cost < gram_cost(shape)
    ):
        cost, error = cost + n * width * (_RAW_READ if raw else DECODED_READ), error * gain
        gain = math.sqrt(2) * _gain(shape, m)
    return cost


def projected_error(shape: Shape, m: int) -> float:
    """Return the error that one read in waves should leave, in standard errors.

    It holds for rows in no particular order. docs/method.md derives it.
    """
    terms = ((b - a) ** 2 * (1 - a) / a for a, b in itertools.pairwise(WAVE_ENDS))
    return math.sqrt(sum(terms) * _noise(shape, m))


def projected_eps(shape: Shape, m: int, delta: float) -> float:
    """Return `projected_error` as the ε of the paper's bound, which fails with chance delta."""
    worst = float(-ndtri(delta / 2 / shape.d))
    return worst * projected_error(shape, m) * math.sqrt(shape.d / shape.n)


def _gain(shape: Shape, m: int) -> float:
    """Return the share of the error that the first gradient read leaves."""
    squared_shares = sum((b - a) ** 2 for a, b in itertools.pairwise(WAVE_ENDS))
    return math.sqrt(2 * squared_shares * _noise(shape, m))


def _noise(shape: Shape, m: int) -> float:
    """Return the relative variance of a wave's sketched Hessian."""
    return (1 + 1 / _MIN_POOL) * shape.d / (m * SKETCHES_PER_WAVE)
