import json
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import statsmodels.api as sm

import bgp_dask as bgp

from ..helpers.inputs import save
from ..helpers.marks import both_methods
from ..helpers.oracles import assert_same_fit, dense_sketch, exact, with_ones


@both_methods
def test_every_figure_matches_statsmodels_on_the_dense_sketch(method, problem):
    A, b = (values[:1000] for values in problem)
    pool = 4 if method == "streaming" else None
    fit = bgp.lstsq(A, b, intercept=True, sketch_rows=64, pool_size=pool, method=method, seed=4)
    S = dense_sketch(fit.plan, 4)
    oracle = sm.OLS(S @ b, S @ with_ones(A)).fit(cov_type="HC1", use_t=True)
    np.testing.assert_allclose(np.r_[fit.intercept, fit.coef], oracle.params, rtol=1e-9)
    errors = np.r_[fit.intercept_sketch_error, fit.sketch_error]
    np.testing.assert_allclose(errors, oracle.bse, rtol=1e-9)
    np.testing.assert_allclose(fit.interval(0.9), oracle.conf_int(0.1)[1:], rtol=1e-8)
    at_once = oracle.conf_int(0.05 / 11)[1:]
    np.testing.assert_allclose(fit.interval(simultaneous=True), at_once, rtol=1e-8)
    a = np.linspace(-1, 2, 12)
    test = oracle.t_test(a)
    assert fit.contrast(a[1:], intercept=a[0]) == pytest.approx((test.effect[0], test.sd.item()))
    assert fit.residual_norm == pytest.approx(np.sqrt(64 * oracle.mse_resid))
    ones = S @ np.ones((1000, 1))
    centred = S @ A - ones @ exact(ones, S @ A)
    norms = fit.residual_norm / scipy.linalg.svdvals(centred)[-1]
    assert fit.bound == pytest.approx(fit.plan.eps / np.sqrt(12) * norms)
    assert (fit.n_rows, fit.rank, fit.passes, fit.seed) == (1000, 12, 1, 4)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("rows", "eps"), [(13, None), (3000, None), (20_011, 0.01)])
def test_exact_where_a_sketch_saves_nothing(problem, intercept, rows, eps):
    A, b = (values[:rows] for values in problem)
    fit = bgp.lstsq(da.from_array(A, chunks=(999, 4)), b, intercept=intercept, eps=eps)
    expected = exact(A, b, intercept)
    np.testing.assert_allclose(fit.coef, expected[intercept:], rtol=1e-9)
    assert fit.intercept == pytest.approx(expected[0] if intercept else 0)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - fit.predict(A)))
    assert fit.plan.exact
    assert (fit.bound, fit.sketch_error.max()) == (0, 0)
    assert "Solved exactly" in fit.summary()


@pytest.mark.parametrize("k", [1, 3, 19])
def test_each_target_gets_the_fit_it_would_get_alone(problem, k):
    A, b = problem
    B = np.column_stack([np.roll(b, j) * (j + 1) for j in range(k)])
    options = {"intercept": True, "sketch_rows": 512, "seed": 2}
    fit, last = bgp.lstsq(A, B, **options), bgp.lstsq(A, B[:, -1], **options)
    assert fit.coef.shape == fit.sketch_error.shape == (11, k)
    assert fit.interval().shape == (11, k, 2)
    assert fit.residual_norm.shape == fit.intercept.shape == fit.bound.shape == (k,)
    for name in ("coef", "sketch_error", "intercept", "residual_norm", "bound"):
        np.testing.assert_allclose(getattr(fit, name)[..., -1], getattr(last, name), rtol=1e-9)
    assert fit.contrast(A[0]).value[-1] == pytest.approx(last.contrast(A[0]).value)
    np.testing.assert_allclose(fit.predict(A)[:, -1], last.predict(A), rtol=1e-9, atol=1e-9)
    assert fit.summary().count("residual norm") == k


def test_a_fresh_seed_is_recorded(problem):
    first, second = bgp.lstsq(*problem), bgp.lstsq(*problem)
    assert not np.allclose(first.coef, second.coef)
    assert_same_fit(bgp.lstsq(*problem, seed=first.seed), first)


def test_predict_takes_every_kind_of_array(problem, tmp_path):
    A, b = problem
    fit = bgp.lstsq(A, b, intercept=True, seed=0)
    expected = A @ fit.coef + fit.intercept
    np.testing.assert_allclose(fit.predict(A), expected, atol=1e-11)
    chunked = da.from_array(A, chunks=(3000, 4))
    for lazy in (chunked, save(tmp_path / "A", A, chunks=(700, 5)), chunked[chunked[:, 0] < 99]):
        prediction = fit.predict(lazy)
        assert isinstance(prediction, da.Array)
        np.testing.assert_allclose(prediction.compute(), expected, atol=1e-11)
    assert fit.predict(A[:0]).shape == (0,)
    with pytest.raises(ValueError, match="11 features, but A has 3 columns"):
        fit.predict(A[:, :3])


def test_predict_finds_named_columns_in_any_order(problem, tmp_path):
    A, b = problem
    table, names = np.c_[A[:, :3], b], ["p", "q", "r", "y"]
    fit = bgp.lstsq(save(tmp_path / "old", table, names), "y", features=["r", "p"], seed=0)
    expected = A[:, [2, 0]] @ fit.coef
    reordered = save(tmp_path / "new", table[:, ::-1], names[::-1])
    for rows in (reordered, table, A[:, [2, 0]]):
        np.testing.assert_allclose(np.asarray(fit.predict(rows)), expected, atol=1e-11)


def test_contrast_by_name(problem):
    fit = bgp.lstsq(*problem, seed=0)
    assert fit.contrast({"x3": 2}) == pytest.approx((2 * fit.coef[3], 2 * fit.sketch_error[3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast([1, 2]), "11 finite numbers"),
        (lambda fit: fit.contrast([1j] * 11), "11 finite numbers"),
        (lambda fit: fit.contrast({"z": 1}), "'z'"),
        (lambda fit: fit.contrast([0] * 11, intercept=1), "no intercept"),
        (lambda fit: fit.interval(95), "0 < level < 1"),
    ],
)
def test_bad_questions(problem, call, message):
    with pytest.raises(bgp.BGPError, match=message):
        call(bgp.lstsq(*problem, seed=0))


def test_to_dict_is_json_keyed_by_attribute(problem):
    fit = bgp.lstsq(*problem, intercept=True, seed=0)
    values = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert values == fit.to_dict()
    for name, value in values.pop("plan").items():
        assert getattr(fit.plan, name) == value
    low, high = values.pop("intercept_interval")
    wider_low, wider_high = values.pop("intercept_conf_int")
    assert wider_low < low < fit.intercept < high < wider_high
    for name, value in values.items():
        attribute = getattr(fit, name)
        np.testing.assert_equal(attribute() if callable(attribute) else attribute, value)


def test_a_fit_survives_pickling(problem):
    fit = bgp.lstsq(*problem, intercept=True, seed=0)
    assert pickle.loads(pickle.dumps(fit)).to_dict() == fit.to_dict()


def test_summary_shows_the_figures_and_keeps_names_as_text(problem, tmp_path):
    A, b = problem
    path = save(tmp_path / "A", A[:, :2], ["[bold]größe", "a\x1b[2Jb\nc"])
    fit = bgp.lstsq(path, b, seed=8)
    row = next(line for line in fit.summary().splitlines() if line.startswith("[bold]größe"))
    shown = [float(cell) for cell in row.split()[1:3]]
    assert shown == pytest.approx([fit.coef[0], fit.sketch_error[0]], rel=5e-3)
    assert "a\\x1b[2Jb\\nc" in fit.summary()
    assert "calibrated rule" in fit.summary()
