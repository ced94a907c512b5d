"""Independent definitions, written from docs/method.md in plain Python, NumPy and SciPy."""

import hashlib
import math
import os
import re
import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

MASK64, MASK32 = 2**64 - 1, 2**32 - 1
TEST_LEVEL = 1e-4
"""The chance that one statistical check fails for correct code. The seeds are fixed as well."""


def splitmix(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK64
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK64
    return word ^ word >> 31


def murmur(word):
    word = (word ^ word >> 16) * 0x85EBCA6B & MASK32
    word = (word ^ word >> 13) * 0xC2B2AE35 & MASK32
    return word ^ word >> 16


class PlainDraws:
    def __init__(self, seed, segment, size):
        self.bits = int(math.log2(size))
        rounds = 8 if self.bits >= 12 else 32
        stream = hashlib.shake_128(f"bgp-dask:{seed}:{segment}".encode()).digest(32 + 4 * rounds)
        self.keys = struct.unpack("<4Q", stream[:32])
        self.round_keys = struct.unpack(f"<{rounds}I", stream[32:])

    def word(self, stream, counter):
        first, second = self.keys[2 * stream : 2 * stream + 2]
        return splitmix(splitmix(counter * 0x9E3779B97F4A7C15 + first & MASK64) ^ second)

    def sign(self, row):
        return -1.0 if self.word(0, row) >> 63 else 1.0

    def position(self, row):
        low_size = 2 ** (self.bits // 2)
        high_size = 2**self.bits // low_size
        high, low = divmod(row, low_size)
        for high_key, low_key in zip(self.round_keys[::2], self.round_keys[1::2], strict=True):
            high = (high + murmur(low ^ high_key)) % high_size
            low = (low + murmur(high ^ low_key)) % low_size
        return high * low_size + low

    def normal(self, position):
        radial, angular = divmod(self.word(1, position), 2**24)
        radius = math.sqrt(-2 * math.log((radial + 0.5) / 2**40))
        return radius * math.sin(math.pi * ((angular + 0.5) / 2**24 - 0.5))


def dense_segment(m, s, seed, segment):
    """B·D_γ·Π·F_N·D_σ, each factor a dense matrix."""
    size = m * s
    draws = PlainDraws(seed, segment, size)
    permutation = np.zeros((size, size))
    permutation[[draws.position(i) for i in range(size)], np.arange(size)] = 1
    pooling = np.kron(np.eye(m), np.ones((1, s)))
    normals = np.diag([draws.normal(j) for j in range(size)])
    hadamard = scipy.linalg.hadamard(size) / math.sqrt(size)
    signs = np.diag([draws.sign(i) for i in range(size)])
    return pooling @ normals @ permutation @ hadamard @ signs


def dense_sketch(plan, seed):
    """S for either method. Dropping the columns past n is J."""
    m, s = plan.sketch_rows, plan.pool_size
    segments = range(math.ceil(plan.n_rows / (m * s)))
    return np.hstack([dense_segment(m, s, seed, i) for i in segments])[:, : plan.n_rows]


def exact(A, b, intercept=False):
    """NumPy's solution, with the intercept first if there is one."""
    return np.linalg.lstsq(with_ones(A) if intercept else A, b)[0]


def with_ones(A):
    return np.column_stack([np.ones(len(A)), A])


def assert_rate_between(count, trials, low, high):
    """Fails only if a binomial test rejects every true rate in [low, high]."""
    too_few = scipy.stats.binomtest(int(count), trials, low, alternative="less").pvalue
    too_many = scipy.stats.binomtest(int(count), trials, high, alternative="greater").pvalue
    assert min(too_few, too_many) > TEST_LEVEL, f"{count} of {trials} is not in [{low}, {high}]"


def assert_same_fit(fit, expected, rtol=1e-9):
    for name in ("coef", "sketch_error", "intercept", "residual_norm"):
        np.testing.assert_allclose(
            getattr(fit, name), getattr(expected, name), rtol=rtol, atol=1e-12
        )


fractions = np.vectorize(Fraction, otypes=[object])


def lapack_qr(A, b):
    projected, triangle = scipy.linalg.qr_multiply(A, b)
    return scipy.linalg.solve_triangular(triangle, projected)


def rational_solution(A, b, counts=1):
    system = (fractions(A).T * np.asarray(counts).astype(object)) @ fractions(np.c_[A, b])
    for i in range(len(system)):
        pivot = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot)
        system[i] = pivot
    return system[:, -1].astype(float)


def nist_set(name):
    """The features, the target, the certified values and errors, and whether B0 is fitted."""
    if not os.environ.get("BGP_NIST_DIR"):
        pytest.skip("set BGP_NIST_DIR to the folder of NIST's linear regression sets")
    lines = (Path(os.environ["BGP_NIST_DIR"]) / f"{name}.dat").read_text().splitlines()
    certified = [line.split() for line in lines if re.match(r"\s+B\d+\s+\S+\s+\S+\s*$", line)]
    values, errors = np.array([row[1:] for row in certified], float).T
    data, intercept = np.loadtxt(lines[60:]), certified[0][0] == "B0"
    A = (
        data[:, 1:]
        if data.shape[1] > 2
        else data[:, 1:] ** np.arange(1, len(values) + 1 - intercept)
    )
    return A, data[:, 0], values, errors, intercept


NIST = "Filip Longley NoInt1 NoInt2 Norris Pontius Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


def correct_digits(values, truth):
    return -np.log10(max(1e-12, abs(values / truth - 1).max()))
