"""method="progressive": its error bars, its promise, and what a seed fixes."""

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from sklearn.linear_model import Ridge

import bgp_dask as bgp
from bgp_dask.sketching.waves import waves_of

from ...helpers.inputs import ORIGINAL, save
from ...helpers.marks import with_seeds
from ...helpers.oracles import TEST_LEVEL, assert_rate_between, assert_same_fit, exact, with_ones

KINDS = ["independent", "drifting", "spiky", "heteroskedastic", "flights"]


def rows_of(kind, n=2**14, d=12):
    if kind == "flights":  # in the order of their dates
        names = ["dep_delay", "air_time", "distance", "hour", "day", "arr_delay"]
        values = pd.read_csv(ORIGINAL, usecols=names)[names].dropna().to_numpy()[:: 2**18 // n]
        return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()
    rng = np.random.default_rng(0)
    A, slopes, noise = rng.normal(size=(n, d)), rng.normal(size=d), rng.normal(size=n)
    if kind == "drifting":
        slopes = slopes + np.outer(np.linspace(-2, 2, n), rng.normal(size=d))
    elif kind == "spiky":
        A[: n // 3, : d // 2] = A[n // 3 + 32 :, : d // 2] = 0
    elif kind == "heteroskedastic":
        noise *= np.exp(1.5 * A[:, 0])
    return A, (A * slopes).sum(axis=1) + noise + 5


@pytest.mark.parametrize("kind", KINDS)
@with_seeds(25, 100)
def test_the_bars_cover_and_statistical_keeps_its_promise(kind, one_thread, seeds):
    A, b = rows_of(kind)
    truth, d = sm.OLS(b, with_ones(A)).fit(), A.shape[1]
    options = {"intercept": True, "method": "progressive"}
    covered, bounded, squares = 0, 0, []
    for seed in range(seeds):
        fit = bgp.lstsq(A, b, seed=seed, **options)
        assert (fit.plan.method, fit.passes) == ("progressive", 1)
        low, high = fit.interval()[seed % d]  # one a fit, so that the trials are independent
        covered += low <= truth.params[1 + seed % d] <= high
        bounded += abs(fit.coef - truth.params[1:]).max() <= fit.bound
        squares.append(((fit.coef - truth.params[1:]) / fit.sketch_error)[seed % d] ** 2)
        if seed < seeds // 5:
            fit = bgp.lstsq(A, b, seed=seed, accuracy="statistical", **options)
            assert (abs(np.r_[fit.intercept, fit.coef] - truth.params) < 0.1 * truth.bse).all()
    assert_rate_between(covered, seeds, 0.93, 0.99)
    assert_rate_between(bounded, seeds, 0.95, 1)
    assert TEST_LEVEL < scipy.stats.chi2.cdf(sum(squares), seeds) < 1 - TEST_LEVEL


def test_one_read_is_far_closer_than_a_sketch_and_estimates_the_rest():
    A, b = rows_of("independent", 2**17)
    truth = sm.OLS(b, with_ones(A)).fit()
    fit = bgp.lstsq(A, b, intercept=True, method="progressive", seed=0)
    assert (abs(fit.coef - truth.params[1:]) < 0.5 * truth.bse[1:]).all()
    assert fit.std_error_is_estimate
    np.testing.assert_allclose(fit.std_error, truth.bse[1:], rtol=0.04)
    np.testing.assert_allclose(fit.residual_norm**2, truth.ssr, rtol=1e-3)
    np.testing.assert_allclose(fit.r_squared, truth.rsquared, atol=1e-4)


@pytest.mark.parametrize("accuracy", ["sketch", "statistical", "full"])
@pytest.mark.parametrize("ridge", [0.0, 3000.0])
def test_weights_holes_ridge_and_several_targets(problem, accuracy, ridge):
    A, b = problem[0].copy(), np.c_[problem[1], 1e6 * problem[0][:, 0] ** 2]
    w = np.arange(len(A)) % 3.0
    A[100:130, 2] = np.nan
    options = {"weights": w, "missing": "drop", "ridge": ridge, "accuracy": accuracy}
    fit = bgp.lstsq(A, b, intercept=True, method="progressive", seed=2, **options)
    kept = ~np.isnan(A[:, 2]) & (w > 0)
    theirs = Ridge(ridge).fit(A[kept], b[kept], sample_weight=w[kept])
    assert (fit.plan.method, fit.n_rows, fit.n_dropped) == ("progressive", kept.sum(), 20)
    distance = abs(fit.coef - theirs.coef_.T)
    assert (distance <= 4.5 * fit.sketch_error + 1e-8 * fit.std_error).all()  # 22 normals
    assert (
        distance < {"sketch": 2, "statistical": 0.1, "full": 1e-8}[accuracy] * fit.std_error
    ).all()


def test_exact_fits_constant_targets_and_collinear_columns(problem):
    A = np.c_[problem[0], problem[0][:, 0]]
    b = np.c_[problem[0].sum(axis=1), np.ones(len(A))]
    with pytest.warns(bgp.BGPWarning, match="rank 12, not 13"):
        fit = bgp.lstsq(A, b, intercept=True, method="progressive", accuracy="statistical", seed=0)
    np.testing.assert_allclose(fit.coef, np.c_[[0.5, *[1] * 10, 0.5], np.zeros(12)], atol=1e-11)


def test_rows_that_start_with_nothing_kept(problem):
    A, b = problem
    w = np.zeros(len(A))
    w[-300:] = 1
    fit = bgp.lstsq(A, b, weights=w, method="progressive", accuracy="statistical", seed=0)
    assert (abs(fit.coef - exact(A[-300:], b[-300:])) < 0.1 * fit.std_error).all()


def test_a_bad_value_is_named_by_its_own_row(problem):
    A = problem[0].copy()
    A[17_001, 3] = np.inf
    with pytest.raises(bgp.BGPError, match="inf at row 17001, column 3"):
        bgp.lstsq(A, problem[1], method="progressive")


@pytest.mark.parametrize("count", [2, 3, 40, 512])
def test_every_chunk_is_in_one_wave(count):
    chunks = [range(1000 * i, 1000 * i + 1000) for i in range(count)]
    waves = waves_of(chunks, 5, seed=count)
    assert len(waves) > 1
    assert sorted((chunk for wave in waves for chunk in wave), key=min) == chunks


def test_a_seed_gives_one_answer_for_any_workers(problem, tmp_path, client):
    store = save(tmp_path / "A", np.c_[problem], chunks=(300, 12))
    options = {"intercept": True, "method": "progressive", "seed": 4}
    there = bgp.lstsq(store, "x11", client=client, **options)
    for threads in (1, 3, 16):
        with dask.config.set(num_workers=threads):
            assert_same_fit(bgp.lstsq(store, "x11", **options), there)
    assert not np.allclose(bgp.lstsq(store, "x11", **options | {"seed": 5}).coef, there.coef, 1e-9)
