"""The bound and the intervals, over many seeds."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import bgp_dask as bgp

from ..helpers.marks import both_methods, with_seeds
from ..helpers.oracles import TEST_LEVEL, assert_rate_between, exact, with_ones

pytestmark = pytest.mark.usefixtures("one_thread")

N, D = 2048, 4


def dense(rng):
    return rng.normal(size=(N, D)), rng.normal(size=N)


def spiky(rng):
    """Identity rows, and a residual on one more: all in the first segment."""
    return np.eye(N, D), np.r_[np.ones(D + 1), np.zeros(N - D - 1)]


def heavy_tailed(rng):
    return rng.standard_cauchy((N, D)), rng.standard_cauchy(N)


def ill_conditioned(rng):
    left, right = (scipy.linalg.orth(rng.normal(size=(size, D))) for size in (N, D))
    A = left * np.logspace(0, -8, D) @ right
    return A, A @ np.ones(D) + 1e-3 * rng.normal(size=N)


def one_loud_segment(rng):
    A, b = dense(rng)
    loudness = np.where((np.arange(N) >= 1024) & (np.arange(N) < 1100), 1e4, 1.0)
    return A * loudness[:, None], b * loudness


def holds(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


@both_methods
@pytest.mark.parametrize("make", [dense, spiky, heavy_tailed, ill_conditioned, one_loud_segment])
@with_seeds(150, 2000)
def test_bound_and_intervals(make, method, record_property, seeds):
    A, b = make(np.random.default_rng(1))
    truth = exact(A, b)
    norms = np.linalg.norm(b - A @ truth) / scipy.linalg.svdvals(A)[-1]
    pool = 4 if method == "streaming" else None
    m = bgp.plan(N, D, eps=0.6, pool_size=pool, method=method).sketch_rows
    broken, covered, all_covered, ratios = 0, np.zeros(D), 0, []
    for seed in range(seeds):
        fit = bgp.lstsq(A, b, sketch_rows=m, pool_size=pool, method=method, seed=seed)
        bound = fit.plan.eps / np.sqrt(D) * norms
        broken += abs(fit.coef - truth).max() > bound
        covered += holds(fit.interval(), truth)
        all_covered += holds(fit.interval(simultaneous=True), truth).all()
        ratios.append(fit.bound / bound)
    record_property("rates", f"m={m} bound failed {broken / seeds}, covered {covered / seeds}")
    assert fit.plan.segments == (1 if method == "butterfly" else N // (4 * m)) > 0
    assert_rate_between(broken, seeds, 0, fit.plan.delta)
    for count in covered:
        assert_rate_between(count, seeds, 0.94, 0.975)
    assert_rate_between(all_covered, seeds, 0.95, 1)
    assert 0.9 < np.median(ratios) < 1.2


@with_seeds(50, 300)
def test_the_theorem_rule_meets_its_bound(seeds):
    A, b = spiky(None)
    A, b = A[:64, :2], b[:64]
    truth = exact(A, b)
    fits = [
        bgp.lstsq(A, b, rule="theorem", constants=(2, 0.7), eps=1, seed=seed)
        for seed in range(seeds)
    ]
    bound = fits[0].plan.eps / np.sqrt(2) * np.linalg.norm(b - A @ truth)
    assert fits[0].plan.padded_rows > 1000 * len(A)
    assert_rate_between(sum(abs(f.coef - truth).max() > bound for f in fits), len(fits), 0, 0.05)


@with_seeds(200, 2000)
def test_intercept_and_contrast_errors_cover(seeds):
    rng = np.random.default_rng(2)
    A, b = rng.exponential(size=(N, D)) + 50, rng.standard_t(3, size=N)
    truth, a = exact(A, b, intercept=True), np.array([1.0, -2.0, 0.0, 0.5])
    intercepts = contrasts = 0
    for seed in range(seeds):
        fit = bgp.lstsq(A, b, intercept=True, sketch_rows=256, seed=seed)
        value, error = fit.contrast(a, intercept=0.01)
        intercepts += abs(fit.intercept - truth[0]) < 1.97 * fit.intercept_sketch_error
        contrasts += abs(value - np.r_[0.01, a] @ truth) < 1.97 * error
    assert_rate_between(intercepts, seeds, 0.94, 0.975)
    assert_rate_between(contrasts, seeds, 0.94, 0.975)


@with_seeds(100, 400)
def test_the_residual_norm_is_estimated_without_bias(seeds):
    rng = np.random.default_rng(3)
    A, b = rng.normal(size=(N, 30)), rng.normal(size=N)
    truth = np.linalg.norm(b - with_ones(A) @ exact(A, b, intercept=True))
    squares = [
        bgp.lstsq(A, b, intercept=True, sketch_rows=64, seed=seed).residual_norm ** 2
        for seed in range(seeds)
    ]
    assert scipy.stats.ttest_1samp(squares, truth**2).pvalue > TEST_LEVEL
