"""accuracy="statistical" and "full", against NumPy, LAPACK and exact arithmetic."""

import os

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.kernels.precise import PreciseGradient

from ...helpers.inputs import save
from ...helpers.marks import both_methods, with_seeds
from ...helpers.oracles import (
    NIST,
    assert_rate_between,
    correct_digits,
    exact,
    fractions,
    lapack_qr,
    nist_set,
    rational_solution,
    with_ones,
)
from ...helpers.sizes import costly_gram_matrices, refinement_cannot_converge


@both_methods
@pytest.mark.parametrize("name", NIST.split())
def test_nist(name, method, record_property):
    A, b, certified, certified_errors, intercept = nist_set(name)
    rows, d, copies = len(A), len(certified), -(-200_000 // len(A))
    A, b = np.tile(A, (copies, 1)), np.tile(b, copies)
    theirs = correct_digits(lapack_qr(with_ones(A) if intercept else A, b), certified)
    for seed in range(3):
        fit = bgp.lstsq(A, b, intercept=intercept, accuracy="full", method=method, seed=seed)
        assert (fit.plan.exact, fit.rank, fit.converged) == (False, d, True)
        ours = correct_digits(np.r_[fit.intercept, fit.coef][-d:], certified)
        assert ours >= theirs - 1
    record_property("digits", f"ours {ours:.1f}, QR {theirs:.1f}, {fit.passes} passes")
    errors = np.r_[fit.intercept_std_error, fit.std_error][-d:]
    untiled = errors * np.sqrt((len(A) - d) / (rows - d))
    np.testing.assert_allclose(untiled, certified_errors, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("residual", [0, 1e-12, 1e-6, 1, 1e3])
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize("method", ["butterfly", "auto"])
def test_forward_error_is_within_ten_times_qr(
    method, condition, residual, intercept, record_property
):
    rng, (rows, d) = np.random.default_rng(int(np.log10(condition))), (48, 7)
    left = np.linalg.qr(with_ones(rng.normal(size=(rows, d + 1))))[0]
    right = np.linalg.qr(rng.normal(size=(d, d)))[0]
    A = left[:, 1:-1] * np.geomspace(1, 1 / condition, d) @ right
    b = A @ rng.normal(size=d) + residual * left[:, -1] + intercept
    truth = rational_solution(with_ones(A) if intercept else A, b)
    order = rng.permutation(1000 * rows) % rows
    A, b = A[order], b[order]
    fit = bgp.lstsq(A, b, intercept=intercept, accuracy="full", method=method, seed=1)
    ours = np.linalg.norm(np.r_[fit.intercept, fit.coef][-len(truth) :] - truth)
    theirs = np.linalg.norm(lapack_qr(with_ones(A) if intercept else A, b) - truth)
    record_property("sweep", f"{ours / theirs:.1e} of QR's error in {fit.passes} passes")
    assert (fit.plan.exact, fit.rank) == (method == "auto", len(truth))
    assert ours <= 10 * theirs


@given(st.integers(1, 19), st.integers(1, 3), st.integers(0, 2**32))
def test_the_precise_gradient_is_exact_to_the_rounding_of_r(d, targets, seed):
    rng = np.random.default_rng(seed)
    values, shift = rng.normal(size=(9, d + targets)) * 1e3, rng.normal(size=d + targets)
    residual = np.r_[rng.normal(size=(d, targets)), np.eye(targets)]
    values[:, d:] = shift[d:] - (values[:, :d] - shift[:d]) @ residual[:d] + 1e-6
    scale = rng.choice([0.0, 1.0, 2.0], 9)
    total = PreciseGradient(residual)
    total.add(values[:, :d], values[:, d:], scale, shift, np.zeros(d + targets))
    high, low, squares = total.total()
    Z = (fractions(values) - fractions(shift)) * fractions(scale)[:, None]
    r = (Z @ fractions(residual)).astype(float)
    np.testing.assert_allclose(squares, (r**2).sum(axis=0), rtol=1e-14)
    error = fractions(high) + fractions(low) - Z.T @ fractions(r)
    assert (abs(error) <= 3e-16 * (abs(Z).T @ abs(r))).all()


def test_the_precise_gradient_survives_cancellation():
    total = PreciseGradient(np.array([[0.0], [1.0]]))
    rows = np.array([[1e17, 0.1], [3.0, 1.0], [-1e17, 0.1]])
    total.add(rows[:, :1], rows[:, 1:], np.ones(3), np.zeros(2), np.zeros(2))
    high, low, _ = total.total()
    assert (high + low)[0, 0] == 3


@pytest.fixture
def gradient_passes(monkeypatch):
    costly_gram_matrices(monkeypatch)


@both_methods
@pytest.mark.parametrize("sketch_rows", [128, 1024])
@with_seeds(30, 150)
def test_gradient_passes_reach_a_tenth_of_a_standard_error(
    method, sketch_rows, gradient_passes, seeds
):
    rng = np.random.default_rng(0)
    A = rng.standard_t(3, size=(8192, 30)) * np.geomspace(1, 1e4, 30) + 5
    b, w = A @ rng.normal(size=(30, 2)) + rng.normal(size=(8192, 2)) * [1, 1e6], rng.random(8192)
    options = {"intercept": True, "weights": w, "method": method}
    truth = bgp.lstsq(A, b, eps=0.01, **options)
    assert truth.plan.exact
    covered = 0
    for seed in range(seeds):
        fit = bgp.lstsq(A, b, accuracy="statistical", sketch_rows=sketch_rows, seed=seed, **options)
        assert fit.std_error_is_estimate
        assert fit.passes == 1 + len(fit.corrections) > 2
        assert (abs(fit.coef - truth.coef) < 0.1 * truth.std_error).all()
        assert (abs(fit.intercept - truth.intercept) < 0.1 * truth.intercept_std_error).all()
        assert (abs(fit.coef - truth.coef) <= fit.bound).all()
        low, high = fit.interval()[seed % 30, 0]
        covered += low <= truth.coef[seed % 30, 0] <= high
    assert_rate_between(covered, seeds, 0.94, 0.995)
    np.testing.assert_allclose(fit.residual_norm, truth.residual_norm, rtol=1e-5)
    np.testing.assert_allclose(fit.r_squared, truth.r_squared, atol=1e-5)


def test_gradient_passes_on_an_exact_fit_and_a_constant_target(gradient_passes):
    A = np.random.default_rng(0).normal(size=(20_000, 30))
    b = np.c_[A.sum(axis=1), np.ones(len(A))]
    fit = bgp.lstsq(A, b, intercept=True, accuracy="statistical", method="butterfly")
    assert fit.std_error_is_estimate
    np.testing.assert_allclose(fit.coef, np.tile([1, 0], (30, 1)), atol=1e-13)


@pytest.mark.parametrize(
    ("n", "d", "m", "gram"), [(2**15, 20, 2**10, True), (2**14, 900, 2**13, False)]
)
def test_the_cheaper_kind_of_pass_is_chosen(n, d, m, gram):
    rng = np.random.default_rng(0)
    A, b, stages = rng.normal(size=(n, d)) + rng.normal(size=(n, 1)) * 9, rng.normal(size=n), []
    fit = bgp.lstsq(
        A, b, accuracy="statistical", sketch_rows=m, seed=1, progress=lambda s, *_: stages.append(s)
    )
    assert ("pass 2: Gram matrix" in stages, "pass 2: gradient" in stages) == (gram, not gram)
    assert stages[-1].startswith(f"pass {fit.passes}")
    assert (abs(fit.coef - np.linalg.solve(A.T @ A, A.T @ b)) < 0.1 * fit.std_error).all()


@pytest.mark.parametrize("accuracy", ["statistical", "full"])
def test_a_sketch_barely_larger_than_the_design(problem, accuracy):
    fit = bgp.lstsq(*problem, intercept=True, sketch_rows=16, accuracy=accuracy, seed=1)
    np.testing.assert_allclose(fit.coef, exact(*problem, intercept=True)[1:], rtol=1e-11)


def test_it_warns_when_it_cannot_converge(problem, monkeypatch):
    refinement_cannot_converge(monkeypatch)
    A = np.c_[problem[0], problem[0][:, 0] + 1e-11 * np.random.default_rng(0).normal(size=20_011)]
    with pytest.warns(bgp.BGPWarning, match='did not reach accuracy="full"'):
        fit = bgp.lstsq(A, problem[1], accuracy="full", method="butterfly", seed=1)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()
    assert (fit.sketch_error > 0).all()


@pytest.mark.parametrize("change", ["value", "hole", "length", "chunk"])
@pytest.mark.parametrize("options", [{"method": "butterfly"}, {"cov": "HC1"}])
def test_data_that_changes_between_passes(problem, tmp_path, change, options):
    store = save(tmp_path / "table", np.c_[problem], chunks=(1500, 12))

    def meddle(stage, done, total):
        if stage.startswith("pass 2") and not done:
            array = zarr.open_array(store)
            if change == "length":
                array.resize((30_000, 12))
            elif change == "chunk":
                os.remove(f"{store}/c/3/0")
            else:
                array[777, 3] = np.nan if change == "hole" else array[777, 3] + 0.01

    with pytest.raises(bgp.BGPError, match="changed"):
        bgp.lstsq(store, "x11", accuracy="full", missing="drop", progress=meddle, **options)


def test_a_dask_array_that_differs_on_every_read(problem):
    A = da.from_array(problem[0]).map_blocks(lambda c: c + np.random.default_rng().random(c.shape))
    with pytest.raises(bgp.BGPError, match="persist a Dask array"):
        bgp.lstsq(A, problem[1], accuracy="statistical", method="butterfly")


def test_refinement_on_a_cluster(problem, tmp_path, client):
    A, b = problem
    w = np.arange(len(A)) % 3
    options = {
        "intercept": True,
        "accuracy": "full",
        "cov": "HC1",
        "method": "butterfly",
        "seed": 1,
    }
    here = bgp.lstsq(A, b, weights=w, **options)
    for source in (save(tmp_path / "A", A, chunks=(1500, 11)), da.from_array(A, chunks=(999, 4))):
        there = bgp.lstsq(source, b, weights=da.from_array(w, 777), client=client, **options)
        assert (there.passes, there.n_rows) == (4, np.count_nonzero(w))
        np.testing.assert_allclose(there.coef, here.coef, rtol=1e-14)
        np.testing.assert_allclose(there.std_error, here.std_error, rtol=1e-11)
