"""Inputs whose numbers have tripped up other solvers."""

import numpy as np
import pytest

import bgp_dask as bgp

from ..helpers.oracles import assert_same_fit, exact, with_ones

sketched_and_exact = pytest.mark.parametrize("n", [500, 100_000])


def draw(n, d):
    rng = np.random.default_rng(n + d)
    A = rng.normal(size=(n, d))
    return A, A @ np.arange(1, d + 1) + 5 + rng.normal(size=n)


def least_norm_slopes(A, fitted):
    return exact(A - A.mean(axis=0), fitted - fitted.mean())


@sketched_and_exact
def test_one_column_is_another_plus_two(n):
    A, b = draw(n, 3)
    wide = np.c_[A, A[:, 1] + 2]
    with pytest.warns(bgp.BGPWarning, match=r"rank 4, not 5.*: the intercept, 'x1', 'x3'\. "):
        fit = bgp.lstsq(wide, b, intercept=True, seed=1)
    narrow = bgp.lstsq(A, b, intercept=True, seed=1)
    assert (fit.rank, fit.bound) == (4, None)
    np.testing.assert_allclose(fit.coef, least_norm_slopes(wide, narrow.predict(A)), rtol=1e-9)
    np.testing.assert_allclose(fit.predict(wide), narrow.predict(A), atol=1e-9)
    errors = narrow.sketch_error[[0, 1, 2, 1]] * [1, np.nan, 1, np.nan]
    np.testing.assert_allclose(fit.sketch_error, errors, rtol=1e-8)
    assert fit.contrast([0, 1, 0, 1]) == pytest.approx(narrow.contrast([0, 1, 0]))
    assert np.isnan(fit.contrast([0, 1, 0, -1]).sketch_error)
    assert fit.to_dict()["sketch_error"][1] is None


@pytest.mark.parametrize(
    "options", [{}, {"eps": 0.01}, {"sketch_rows": 32}, {"method": "streaming"}], ids=str
)
def test_all_dummies_of_a_category(options):
    A, b = draw(1_000_000, 1)
    wide = np.c_[A, np.eye(7)[np.sort(np.random.default_rng(0).integers(7, size=len(A)))]]
    with pytest.warns(bgp.BGPWarning, match="the intercept, 'x1', 'x2'"):
        fit = bgp.lstsq(wide, b, intercept=True, seed=1, **options)
    assert fit.rank == 8
    assert fit.coef[1:].sum() == pytest.approx(0, abs=1e-9)
    assert np.isfinite(fit.sketch_error).tolist() == [True] + [False] * 7


@sketched_and_exact
def test_least_norm_is_in_the_users_units(n):
    A, b = draw(n, 3)
    units = np.array([1e-9, 1e12, 1e-15])
    scaled = A * units
    wide = np.c_[scaled, 3 * scaled[:, 0], -2 * scaled[:, 1]]
    with pytest.warns(bgp.BGPWarning, match=": 'x0', 'x1', 'x3', 'x4'"):
        fit = bgp.lstsq(wide, b, seed=1)
    p, q, r = bgp.lstsq(A, b, seed=1).coef / units
    np.testing.assert_allclose(fit.coef, [p / 10, q / 5, r, 3 * p / 10, -2 * q / 5], rtol=1e-9)


@sketched_and_exact
def test_collinearity_hidden_by_the_rounding_of_a_large_offset(n):
    A, b = draw(n, 2)
    with pytest.warns(bgp.BGPWarning, match="'x0', 'x2'"):
        fit = bgp.lstsq(np.c_[A, A[:, 0] + 1e7], b, intercept=True, seed=1)
    assert fit.coef[0] == pytest.approx(fit.coef[2])


def test_more_columns_than_rows():
    A, b = draw(5, 9)
    with pytest.warns(bgp.BGPWarning, match="rank 5, not 9"):
        fit = bgp.lstsq(A, b)
    np.testing.assert_allclose(fit.coef, exact(A, b), rtol=1e-9)


def test_one_row():
    with pytest.warns(bgp.BGPWarning, match="rank 1, not 3"):
        fit = bgp.lstsq([[1, 2]], [7], intercept=True)
    assert (fit.intercept, fit.coef.tolist()) == (7, [0, 0])


@sketched_and_exact
def test_a_huge_offset_leaves_the_slopes_alone(n):
    A, b = draw(n, 3)
    A[:, 0] = np.round(A[:, 0] * 1000)
    offset = np.array([1e14, 0, 0])
    near, far = (bgp.lstsq(values, b, intercept=True, seed=1) for values in (A, A + offset))
    np.testing.assert_allclose(far.coef, near.coef, rtol=1e-11)
    np.testing.assert_allclose(far.sketch_error, near.sketch_error, rtol=1e-11)
    np.testing.assert_allclose(far.predict(A + offset), near.predict(A), atol=1e-10)


@sketched_and_exact
@pytest.mark.parametrize("unit", [1e-160, 1e-12, 1e12, 1e160])
def test_units_do_not_matter(n, unit):
    A, b = draw(n, 3)
    units = np.array([unit, 1, 1 / unit])
    plain, scaled = (bgp.lstsq(values, b, intercept=True, seed=1) for values in (A, A * units))
    np.testing.assert_allclose(scaled.coef * units, plain.coef, rtol=1e-11)
    np.testing.assert_allclose(scaled.sketch_error * units, plain.sketch_error, rtol=1e-11)
    tall = bgp.lstsq(A, b * unit, intercept=True, seed=1)
    for name in ("coef", "sketch_error", "residual_norm", "bound"):
        np.testing.assert_allclose(getattr(tall, name) / unit, getattr(plain, name), rtol=1e-11)


def test_float32_with_condition_1e4_keeps_its_rank():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    A = (rng.normal(size=(500_000, 6)) * np.logspace(0, -4, 6) @ rotation).astype(np.float32)
    fit = bgp.lstsq(A, A.astype(float) @ np.ones(6), seed=1)
    assert fit.rank == 6
    np.testing.assert_allclose(fit.coef, 1, rtol=1e-9)


@sketched_and_exact
def test_constant_column_constant_target_and_exact_fit(n):
    A, b = draw(n, 2)
    with pytest.warns(bgp.BGPWarning, match="the intercept, 'x2'"):
        fit = bgp.lstsq(np.c_[A, np.full(n, 0.1)], b, intercept=True, seed=1)
    np.testing.assert_allclose(fit.coef, np.r_[bgp.lstsq(A, b, intercept=True, seed=1).coef, 0])

    flat = bgp.lstsq(A, np.full(n, 0.1), intercept=True, seed=1)
    assert (flat.intercept, flat.residual_norm, flat.bound) == (0.1, 0, 0)
    assert flat.coef.tolist() == flat.sketch_error.tolist() == [0, 0]

    perfect = bgp.lstsq(A, with_ones(A) @ [3, 1, 2], intercept=True, seed=1)
    np.testing.assert_allclose(perfect.interval(), [[1, 1], [2, 2]], rtol=1e-12)
    assert "nan" not in flat.summary() + perfect.summary()


@sketched_and_exact
def test_nothing_but_zeros(n):
    with pytest.warns(bgp.BGPWarning, match="rank 0, not 2"):
        fit = bgp.lstsq(np.zeros((n, 2)), np.ones(n), seed=1)
    assert fit.coef.tolist() == [0, 0]
    assert fit.residual_norm == pytest.approx(np.sqrt(n), rel=0.1)


@sketched_and_exact
@pytest.mark.parametrize("dtype", [">f8", ">i4", "f4", "f2", "i8", "u1", "?", np.longdouble])
def test_any_real_type_equals_its_float64_copy(n, dtype):
    A, b = (np.maximum(values * 3, 0).astype(dtype) for values in draw(n, 9))
    expected = bgp.lstsq(A.astype(float), b.astype(float), intercept=True, seed=1)
    assert_same_fit(bgp.lstsq(np.asfortranarray(A), b, intercept=True, seed=1), expected, 1e-12)
