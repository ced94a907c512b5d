"""Weights, ridge, dropped rows and standard errors, against statsmodels and scikit-learn."""

import itertools
import json

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import Ridge

import bgp_dask as bgp
from bgp_dask.cli import flights

from ..helpers.inputs import save
from ..helpers.marks import both_methods, with_seeds
from ..helpers.oracles import assert_rate_between, assert_same_fit, exact, with_ones
from ..helpers.processes import bgp_dask

every_accuracy = pytest.mark.parametrize("accuracy", ["sketch", "statistical", "full"])


def everything(fit, name=""):
    """The intercept's figure, and then the slopes'."""
    first, rest = (f"intercept_{name}", name) if name else ("intercept", "coef")
    return np.r_[getattr(fit, first), getattr(fit, rest)]


def noisy(n, d=4, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.exponential(size=(n, d)) + np.arange(d)
    noise = rng.normal(size=(n, 2)) * A[:, :1]
    return A, A @ rng.normal(size=(d, 2)) * 0.05 + 1 + noise, rng.gamma(2, size=n)


@pytest.fixture(scope="module")
def flights_arrays():
    values, _ = flights.flights_design()
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


@pytest.mark.parametrize("weighted", [False, True])
def test_flights_match_statsmodels(flights_arrays, weighted):
    A, b = flights_arrays
    w = 1000 / A[:, 2] if weighted else None
    model = sm.WLS(b, with_ones(A), weights=w) if weighted else sm.OLS(b, with_ones(A))
    oracle = model.fit()
    covariances = [("classical", oracle.bse), ("HC1", oracle.HC1_se)]
    for (cov, errors), method in itertools.product(covariances, ["butterfly", "auto"]):
        fit = bgp.lstsq(
            A, b, intercept=True, weights=w, accuracy="full", cov=cov, method=method, seed=1
        )
        assert fit.plan.exact == (method == "auto")
        np.testing.assert_allclose(everything(fit), oracle.params, rtol=1e-8)
        np.testing.assert_allclose(everything(fit, "std_error"), errors, rtol=1e-8)


def test_flights_match_scikit_learns_ridge(flights_arrays):
    oracle = Ridge(alpha=100).fit(*flights_arrays)
    fit = bgp.lstsq(*flights_arrays, intercept=True, ridge=100, accuracy="full", seed=1)
    np.testing.assert_allclose(everything(fit), np.r_[oracle.intercept_, oracle.coef_], rtol=1e-8)


@pytest.mark.parametrize(
    ("n", "method"), [(40, "butterfly"), (9000, "butterfly"), (9000, "streaming")]
)
@pytest.mark.parametrize("cov", ["classical", "HC0", "HC1"])
@pytest.mark.parametrize("intercept", [True, False])
def test_every_figure_matches_statsmodels(n, method, cov, intercept):
    A, b, w = noisy(n)
    w[::2], A[0, 0], A[1, 1], b[3, 1], w[5] = 0, np.nan, np.nan, np.nan, np.nan
    kept = (np.arange(n) % 2 == 1) & (np.arange(n) > 5)
    options = {"intercept": intercept, "cov": cov, "method": method, "accuracy": "full"}
    fit = bgp.lstsq(A, b, weights=w, missing="drop", **options)
    assert (fit.n_rows, fit.n_dropped, fit.plan.exact) == (kept.sum(), 3, n == 40)
    assert fit.passes == (1 if n == 40 else 3) + (cov != "classical")
    assert not fit.std_error_is_estimate
    for k in range(2):
        model = sm.WLS(b[kept, k], (with_ones(A) if intercept else A)[kept], w[kept])
        oracle = model.fit(cov_type=cov.replace("classical", "nonrobust"), use_t=True)
        theirs = np.c_[
            oracle.params, oracle.bse, oracle.tvalues, oracle.pvalues, oracle.conf_int(0.1)
        ]
        figures = (fit.coef, fit.std_error, fit.t_value, fit.p_value, fit.conf_int(0.9))
        np.testing.assert_allclose(np.column_stack([f[:, k] for f in figures]), theirs[-4:], 1e-9)
        assert fit.r_squared[k] == pytest.approx(oracle.rsquared, rel=1e-9)
        assert fit.residual_std[k] == pytest.approx(oracle.scale**0.5, rel=1e-11)
        if intercept:
            values = fit.to_dict()
            keys = ["intercept", *(f"intercept_{x}" for x in ("std_error", "t_value", "p_value"))]
            np.testing.assert_allclose([values[key][k] for key in keys], theirs[0, :4], 1e-9)
            limits = values["intercept_conf_int"][k]
            np.testing.assert_allclose(limits, oracle.conf_int()[0], rtol=1e-9)


@pytest.mark.parametrize(
    ("n", "accuracy"), [(300, "sketch"), (9000, "statistical"), (9000, "full")]
)
@pytest.mark.parametrize("penalty", [1e-3, 1e3, 1e9])
@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_with_weights_and_collinear_columns(n, accuracy, penalty, intercept):
    A, b, w = noisy(n)
    A = np.c_[A, A[:, 0] * 2]
    options = {"intercept": intercept, "weights": w, "ridge": penalty, "accuracy": accuracy}
    fit, robust = (bgp.lstsq(A, b, cov=cov, **options) for cov in ("classical", "HC0"))
    oracle = Ridge(penalty, fit_intercept=intercept, solver="svd").fit(A, b, w)
    np.testing.assert_allclose(fit.coef, oracle.coef_.T, rtol=1e-6)
    if intercept:
        assert fit.r_squared.mean() == pytest.approx(oracle.score(A, b, w), abs=1e-9)

    Z = (with_ones(A) if intercept else A) * np.sqrt(w)[:, None]
    roots = np.sqrt(penalty) * np.eye(Z.shape[1])[-5:]
    influence = np.linalg.pinv(np.r_[Z, roots])[:, :n]
    r = (b - oracle.predict(A)) * np.sqrt(w)[:, None]
    variance = (r**2).sum(axis=0) / (n - np.trace(influence @ Z))
    classical = np.outer((influence**2).sum(axis=1), variance)
    np.testing.assert_allclose(fit.std_error, np.sqrt(classical[-5:]), rtol=1e-5)
    np.testing.assert_allclose(robust.std_error, np.sqrt(influence**2 @ r**2)[-5:], rtol=1e-5)
    assert (fit.rank, fit.bound, fit.p_value, fit.t_value) == (4 + intercept, None, None, None)
    assert "no tests" in fit.summary()
    with pytest.raises(ValueError, match="no confidence intervals"):
        fit.conf_int()


@both_methods
@pytest.mark.parametrize("case", ["weights", "dropped", "ridge", "heavy ridge"])
@pytest.mark.usefixtures("one_thread")
@with_seeds(120, 1500)
def test_the_sketchs_intervals_cover(case, method, record_property, seeds):
    A, b, w = noisy(2048, 12 if "ridge" in case else 4)
    b = b[:, 0] + A.sum(axis=1) * ("ridge" in case)
    options = {"weights": w**4} if case == "weights" else {"missing": "drop"}
    if case == "dropped":
        A[:1200, 0] = np.nan
    if "ridge" in case:
        options = {"ridge": 2e3 if case == "ridge" else 1e5}
    kept = ~np.isnan(A[:, 0])
    oracle = Ridge(options.get("ridge", 0)).fit(A[kept], b[kept], options.get("weights"))
    truth, covered = np.r_[oracle.intercept_, oracle.coef_], 0
    sizes = {
        "sketch_rows": 128,
        "pool_size": 4 if method == "streaming" else None,
        "method": method,
    }
    for seed in range(seeds):
        fit = bgp.lstsq(A, b, intercept=True, seed=seed, **options, **sizes)
        covered += abs(everything(fit) - truth) <= 1.98 * everything(fit, "sketch_error")
    record_property("rates", f"{covered.min() / seeds:.3f} to {covered.max() / seeds:.3f}")
    for count in covered:
        assert_rate_between(count, seeds, 0.94, 0.975)


@pytest.mark.usefixtures("one_thread")
@with_seeds(200, 1000)
def test_an_unrefined_fits_confidence_intervals_and_tests_are_honest(seeds):
    rng, covered, rejected, ratios = np.random.default_rng(0), 0, 0, []
    A = rng.normal(size=(2048, 20))
    unit_error = np.sqrt(np.linalg.inv(A.T @ A)[0, 0])
    for seed in range(seeds):
        fit = bgp.lstsq(A, A[:, 0] + rng.normal(size=len(A)), sketch_rows=128, seed=seed)
        low, high = fit.conf_int()[0]
        covered, rejected = covered + (low <= 1 <= high), rejected + (fit.p_value[1] < 0.05)
        ratios.append(fit.std_error[0] / unit_error)
    assert_rate_between(covered, seeds, 0.94, 0.975)
    assert_rate_between(rejected, seeds, 0.025, 0.06)
    assert (
        abs(np.mean(np.square(ratios)) - 1) < 4 * np.std(np.square(ratios)) / np.sqrt(seeds) + 0.01
    )


@every_accuracy
@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_units_and_offsets_change_nothing(accuracy, cov):
    A, b, w = noisy(9000)
    A, units = np.round(A * 1000), np.array([1, 1e-160, 1e160, 1e7])
    options = {"intercept": True, "weights": w, "accuracy": accuracy, "cov": cov, "seed": 1}
    plain = bgp.lstsq(A, b, **options)
    odd = bgp.lstsq(A * units + [1e14, 0, 0, 0], b * [1e100, 1e-100], **options)
    for name in ("coef", "std_error", "sketch_error"):
        restored = getattr(odd, name) * units[:, None] / [1e100, 1e-100]
        np.testing.assert_allclose(restored, getattr(plain, name), rtol=1e-9)
    np.testing.assert_allclose(odd.p_value, plain.p_value, rtol=1e-7)
    np.testing.assert_allclose(odd.r_squared, plain.r_squared, rtol=1e-8)


@every_accuracy
def test_left_out_rows_may_hold_anything(accuracy):
    A, b, w = noisy(30_000)
    w[:20_000], A[:, 0] = 0, np.round(A[:, 0] * 1000)
    options = {"intercept": True, "accuracy": accuracy, "seed": 1}
    expected = bgp.lstsq(A, b, weights=w, **options)
    A[:, 0] += 1e14
    A[:20_000] = [0, np.inf, np.nan, 1e308]
    for fit in (
        bgp.lstsq(A, b, weights=w, **options),
        bgp.lstsq(A, b, weights=np.where(w, w, 1), missing="drop", **options),
    ):
        np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-9)
        assert fit.n_rows == 10_000
    assert "dropped for a missing value: 20,000" in fit.summary()


@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_refined_collinear_columns(cov):
    A, b, _ = noisy(9000)
    b, wide = b[:, 0], np.c_[A, A[:, 1] + 2, np.full(len(A), 0.1)]
    with pytest.warns(bgp.BGPWarning, match="rank 5, not 7"):
        fit = bgp.lstsq(wide, b, intercept=True, accuracy="full", cov=cov)
    np.testing.assert_allclose(fit.coef, exact(wide - wide.mean(axis=0), b), atol=1e-12)
    errors = sm.OLS(b, with_ones(A)).fit(cov_type=cov.replace("classical", "nonrobust")).bse
    np.testing.assert_allclose(fit.std_error, [errors[1], np.nan, *errors[3:], np.nan, np.nan])
    assert fit.to_dict()["p_value"][1] is None


@every_accuracy
@pytest.mark.parametrize("cov", ["classical", "HC1"])
def test_a_constant_target_an_exact_fit_and_nothing_but_zeros(accuracy, cov):
    A = noisy(9000)[0]
    b = np.c_[np.full(len(A), 0.1), with_ones(A) @ [5, 1, 2, 3, 4]]
    fit = bgp.lstsq(A, b, intercept=True, accuracy=accuracy, cov=cov)
    np.testing.assert_allclose(fit.coef.T, [[0, 0, 0, 0], [1, 2, 3, 4]], rtol=1e-13)
    np.testing.assert_allclose(fit.std_error, 0, atol=1e-14)
    assert (fit.r_squared.tolist(), fit.p_value.T.tolist()) == ([1, 1], [[1] * 4, [0] * 4])
    assert "nan" not in fit.summary() + json.dumps(fit.to_dict(), allow_nan=False)
    with pytest.warns(bgp.BGPWarning, match="rank 0"):
        fit = bgp.lstsq(0 * A, b[:, 0], accuracy=accuracy, cov=cov)
    assert fit.coef.tolist() == [0] * 4


@pytest.mark.parametrize("cov", ["classical", "HC0", "HC1"])
def test_no_degrees_of_freedom_are_left(cov):
    fit = bgp.lstsq([[1], [2]], [3, 5], intercept=True, cov=cov)
    assert np.isnan([fit.std_error[0], fit.p_value[0], fit.residual_std]).all()
    assert "n/a" in fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"weights": np.r_[np.ones(7000), -1, np.ones(1999)]},
            "-1.0 at row 7000.*zero or positive",
        ),
        (
            {"weights": np.r_[np.ones(8999), np.inf], "missing": "drop"},
            "weights has inf at row 8999",
        ),
        ({"weights": np.r_[np.nan, np.ones(8999)]}, 'weights has NaN at row 0.*missing="drop"'),
        ({"weights": np.zeros(9000)}, "No rows are left"),
        ({"weights": np.full(9000, np.nan), "missing": "drop", "intercept": True}, "9,000 have a"),
        ({"weights": np.ones(5)}, "9,000 rows but weights has 5"),
        ({"weights": np.ones((9000, 2))}, "one weight per row"),
        ({"ridge": -1}, "0 <= ridge"),
        ({"ridge": np.nan}, "0 <= ridge"),
        ({"accuracy": "exact"}, "'statistical'"),
        ({"cov": "HC3"}, "'HC1'"),
        ({"missing": "none"}, "'drop'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        bgp.lstsq(*noisy(9000)[:2], **options)


def test_dropping_does_not_hide_an_infinity():
    A, b, _ = noisy(9000)
    A[8000, 2] = np.inf
    with pytest.raises(ValueError, match="inf at row 8000, column 2"):
        bgp.lstsq(A, b, missing="drop")


def test_the_summary_tells_the_two_errors_apart(problem):
    rough, fine = (
        bgp.lstsq(*problem, accuracy=a, method="butterfly").summary() for a in ("sketch", "full")
    )
    rough = " ".join(rough.split())
    for words in ("sketch error std error (est.)", "error dominates", 'accuracy="statistical"'):
        assert words in rough
    assert "Refined to the exact solution; 3 passes" in fine
    assert "sketch error" not in fine
    assert "est." not in fine


def test_the_options_on_the_command_line(tmp_path):
    A, b, w = noisy(9000)
    A[5, 1] = np.nan
    store = save(tmp_path / "table", np.c_[A, b[:, 0], w], [*"abcd", "y", "w"])
    options = {"missing": "drop", "ridge": 2.5, "accuracy": "full", "cov": "HC1", "seed": 1}
    flags = [f"--{name}={value}" for name, value in options.items()]
    done = bgp_dask("fit", store, "--target", "y", "--weights", "w", "--json", *flags)
    fit = bgp.lstsq(store, "y", weights="w", intercept=True, **options)
    assert json.loads(done.stdout) == fit.to_dict()
    assert_same_fit(fit, bgp.lstsq(A, b[:, 0], weights=w, intercept=True, **options))


def test_a_level_that_looks_like_statsmodels_alpha_warns(problem):
    with pytest.warns(bgp.BGPWarning, match=r"a 5% interval.*pass 0.95"):
        bgp.lstsq(*problem).conf_int(0.05)
