"""Paths and their held-out errors beside scikit-learn's, and on data that is hard on them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import PredefinedSplit

import bgp_dask as bgp
from bgp_dask.estimators.penalised import active_set

from ...helpers.panels import panel
from ...helpers.penalties import assert_path, assert_same_path, dealt
from ...helpers.sizes import one_active_set_round

DATA = panel(n=900).assign(fold=lambda frame: frame.firm % 3)
FORMULA = "y ~ x + log(z) + sector + C(shift) + union"


def arrays(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return X, X[:, :3] @ [2, -1, 0.5] + rng.normal(size=rows)


@pytest.mark.parametrize(("l1_ratio", "weighted"), [(1, False), (0.3, True)])
def test_it_is_elastic_net_cv(l1_ratio, weighted):
    X, y = arrays(3000, 24)
    X, w = X * np.linspace(1, 3, 24) + 5, np.linspace(0.1, 2, len(y)) ** weighted
    options = {"l1_ratio": l1_ratio, "standardize": False, "weights": "w" if weighted else None}
    path = bgp.penalty_path("y ~ X", {"X": X, "y": y, "w": w}, seed=3, **options)
    folds = PredefinedSplit(dealt(len(y), 5, 3))
    expected = ElasticNetCV(l1_ratio=l1_ratio, cv=folds, tol=1e-12, max_iter=10**5)
    expected.fit(X, y, sample_weight=w)
    np.testing.assert_allclose(path.alphas, expected.alphas_, 1e-10)
    np.testing.assert_allclose(path.fold_errors, expected.mse_path_, 1e-8)
    np.testing.assert_allclose(path.best.coef, expected.coef_, 0, 1e-8)
    np.testing.assert_allclose(path.best.predict({"X": X}), expected.predict(X), 0, 1e-7)
    assert path.alpha == pytest.approx(expected.alpha_)
    assert np.array_equal(path.best.coef == 0, expected.coef_ == 0)
    assert (path.passes, path.coefs.shape, path.coefs[0].any()) == (1, (100, 24), False)


@pytest.mark.parametrize(
    ("formula", "options", "passes"),
    [
        (FORMULA, {}, 1),
        (FORMULA, {"l1_ratio": 0.5, "weights": "w"}, 1),
        (FORMULA, {"l1_ratio": 0.0, "weights": "w", "standardize": False}, 1),
        (FORMULA, {"l1_ratio": 0.0}, 1),
        ("y ~ 0 + sector + log(z) + C(shift)", {"l1_ratio": 0.9}, 1),
        ("y ~ C(sector, contr.treatment('mill')) + z", {"standardize": False}, 1),
        ("y ~ sector * log(z) + poly(x, 3) + C(year)", {"l1_ratio": 0.5}, 2),
        ("y ~ state + x", {"l1_ratio": 0.5}, 1),  # each state is in one fold only
    ],
)
def test_formulas_on_a_column_of_folds(formula, options, passes):
    path = bgp.penalty_path(formula, DATA, folds="fold", **options)
    weights = DATA.get(options.get("weights"))
    same = {name: value for name, value in options.items() if name != "weights"}
    X = assert_path(path, formula, DATA, DATA.fold, weights, step=20, **same)
    best, at = path.best, path.cv_error.argmin()
    assert (path.alpha, path.passes) == (path.alphas[at], passes)
    assert best.intercept == pytest.approx(path.intercepts[at])
    predicted = pickle.loads(pickle.dumps(best)).predict(DATA.drop(columns=["fold", "y"]))
    np.testing.assert_allclose(predicted, X @ path.coefs[at] + path.intercepts[at], 0, 1e-10)
    squares = (1 if weights is None else weights) * (DATA.y - predicted) ** 2
    assert best.residual_norm == pytest.approx(np.sqrt(squares.sum()))


def test_the_best_fit_has_no_tests():
    X, y = arrays(200, 20)
    for l1_ratio in (1, 0):
        options = {"l1_ratio": l1_ratio, "alphas": [0.2], "standardize": False}
        best = bgp.penalty_path("y ~ X", {"X": X, "y": y}, **options).best
        squares = np.linalg.svd(X - X.mean(axis=0), compute_uv=False) ** 2 / len(y)
        freedom = np.count_nonzero(best.coef) if l1_ratio else (squares / (squares + 0.2)).sum()
        assert best.residual_std == pytest.approx(best.residual_norm / np.sqrt(199 - freedom))
    assert best.r_squared == pytest.approx(1 - best.residual_norm**2 / len(y) / y.var())
    assert (type(best), best.rank, best.n_rows) == (bgp.Fit, 21, 200)
    assert best.p_value is best.t_value is best.intercept_p_value is best.bound is None
    assert best.table().drop(columns="estimate").isna().all(axis=None)
    for method in (best.conf_int, best.covariance):
        with pytest.raises(bgp.BGPError, match="biased on purpose"):
            method()


def test_rows_that_are_left_out_do_not_move_the_others():
    data = DATA.assign(x=DATA.x.mask(DATA.index % 50 == 0), w=DATA.w * (DATA["shift"] != 4))
    options = {"where": "sector != 'farm'", "weights": "w", "alphas": [0.01, 0.3, 0.1]}
    path = bgp.penalty_path(FORMULA, data, folds=4, seed=2**200, **options)
    wanted = (data.sector != "farm") & (data.w > 0)
    kept = wanted & data.x.notna()
    assert_path(path, FORMULA, data[kept], dealt(len(data), 4, 2**200)[kept], data.w[kept])
    assert path.alphas.tolist() == [0.3, 0.1, 0.01]
    assert path.best.dropped == {"a value is missing": (wanted & ~kept).sum()}
    assert path.best.baselines == {"sector": "mill", "C(shift)": "0"}


def test_fold_labels():
    data = DATA[["y", "x", "z"]].assign(part=DATA.sector.mask(DATA.index < 4))
    path = bgp.penalty_path("y ~ .", data, folds="part", alphas=[0.1])
    assert_path(path, "y ~ x + z", data[4:], data.part[4:])
    assert ([*path.fold_rows], path.best.n_dropped) == (["farm", "mill", "shop"], 4)
    path = bgp.penalty_path("y ~ x", DATA.sort_values("shift"), folds="I(shift + 1)", alphas=[0.1])
    assert_path(path, "y ~ x", DATA, DATA["shift"])
    assert [*path.fold_rows] == [*map(str, range(1, 12))]


def test_periods_and_repeats_do_not_line_up_with_the_folds():
    day = np.arange(5000) % 5
    data = {"day": day, "y": (day == 2) + np.arange(5000) // 5 % 2}
    path = bgp.penalty_path("y ~ C(day)", data, seed=0)
    assert set(path.fold_rows.values()) == {1000}
    np.testing.assert_allclose(path.fold_errors[-1], 0.25, 0.02)
    fresh = bgp.penalty_path("y ~ C(day)", data)
    assert not np.array_equal(fresh.fold_errors, path.fold_errors)
    assert_same_path(fresh, bgp.penalty_path("y ~ C(day)", data, seed=fresh.seed))


def test_units_and_offsets_cost_nothing():
    X, y = (np.round(each * 1024) / 1024 for each in arrays(500, 4))  # so the offsets add exactly
    units = np.array([2.0**-150, 1, 2.0**150, 1])
    moved = {"X": X * units + [0, 2**40, 0, -(2**35)], "y": y + 2**40}
    path, plain = (bgp.penalty_path("y ~ X", each, seed=1) for each in (moved, {"X": X, "y": y}))
    np.testing.assert_allclose(path.coefs * units, plain.coefs, 0, 1e-12)
    np.testing.assert_allclose(path.fold_errors, plain.fold_errors, 1e-12)


def test_a_column_that_is_constant_outside_one_fold():
    inside = DATA.fold == 0
    data = DATA.assign(a=0.1 + 1e9 * inside * DATA.z, b=0.3, c=np.where(inside, DATA.sector, "z"))
    formula = "y ~ a + b + c + x"
    path = bgp.penalty_path(formula, data, folds="fold", weights="w", l1_ratio=0.5)
    assert_path(path, formula, data, data.fold, data.w, 0.5, step=25)
    assert not path.coefs[:, 1].any()


def test_more_columns_than_rows():
    X, y = arrays(30, 50)
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y)
    path = bgp.penalty_path("y ~ .", frame, folds=3, seed=1, alphas=[1, 0.3, 0.02])
    assert_path(path, "y ~ " + " + ".join(frame.columns[:-1]), frame, dealt(30, 3, 1))


def test_collinear_terms_are_named_and_predict_the_same():
    options = {"seed": 1, "alphas": np.geomspace(1, 1e-6, 30), "standardize": False}
    with pytest.warns(bgp.BGPWarning, match="collinear with other selected terms"):
        path = bgp.penalty_path("y ~ x + w + I((x + w) / 2) + I(x + 0)", DATA, **options)
    plain = bgp.penalty_path("y ~ x + w", DATA, **options)
    np.testing.assert_allclose(path.fold_errors, plain.fold_errors, 1e-9)


@given(
    st.integers(0, 2**32),
    st.integers(2, 40),
    st.integers(1, 40),
    st.sampled_from([1, 0.999, 0.5, 0]),
    st.sampled_from([1, 1e-2, 1e-5, 1e-8, 0]),
)
def test_the_solver_reaches_the_optimum(seed, rows, columns, l1_ratio, apart):
    """The conditions are checked on the rows themselves, which may be nearly or fully collinear."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns + 1))
    X[:, 1:-1:2] = X[:, :1] + apart * X[:, 1:-1:2]
    X /= np.linalg.norm(X, axis=0)
    X, y, scales = X[:, :-1], X[:, -1], rng.choice([1, 3], columns)
    solver = active_set.ActiveSet(X.T @ X, X.T @ y)
    for alpha in np.sort(10 ** rng.uniform(-6, 0, 5))[::-1]:
        l1, l2, coef = alpha * l1_ratio * scales, alpha * (1 - l1_ratio) * scales, solver.coef
        assert solver.solve(l1, l2)
        pull, slack = X.T @ (y - X @ coef) - l2 * coef, 1e-13 * (1 + np.abs(coef).sum())
        assert (np.abs(pull) <= l1 + slack).all()
        assert (np.abs(pull - l1 * np.sign(coef))[coef != 0] <= slack).all()


def test_what_cannot_be_trusted_is_said(monkeypatch):
    with pytest.warns(bgp.BGPWarning, match="mostly rounding"):
        bgp.penalty_path("I(2 * x) ~ x + z", DATA, alphas=[1e-3, 1e-9])
    one_active_set_round(monkeypatch)
    with pytest.warns(bgp.BGPWarning, match="did not converge"):
        path = bgp.penalty_path(FORMULA, DATA, alphas=[1e-3])
    assert not path.best.converged
    assert "NOT CONVERGED" in path.summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"l1_ratio": 1.5}, "l1_ratio <= 1"),
        ("y ~ x", {"alphas": 50}, "must list"),
        ("y ~ x", {"alphas": []}, "must list"),
        ("y ~ x", {"alphas": [1, 0]}, "fit with regress"),
        ("y ~ x", {"alphas": np.array([1, np.nan])}, "got nan"),
        ("y ~ x", {"folds": 1}, "at least 2"),
        ("y ~ x", {"folds": 101}, "at most 100"),
        ("y ~ x", {"folds": DATA.fold}, "the name of a column"),
        ("y ~ x", {"folds": "flod"}, "In folds, .* Did you mean 'fold'"),
        ("y ~ x", {"folds": "firm % 5"}, r"In folds, .* in I\(\)"),
        ("y ~ x", {"folds": "z"}, "more than 100 labels"),
        ("y ~ x", {"folds": "fold", "where": "fold == 2"}, "is '2' in every kept row"),
        ("y ~ x", {"where": f"z >= {DATA.z.nlargest(3).min()}"}, "3 kept rows fell into only"),
        ("y ~ x", {"where": "z < 0"}, "No row"),
        ("y ~ x | firm", {}, r"C\(firm\)"),
        ("y ~ sector", {"where": "sector == 'mill'"}, "no term to penalise"),
        ("I(0 * y + 0.1) ~ x", {}, "No term varies"),
        ("y ~ I(x * 1e-200)", {}, "Rescale"),
        ("y ~ I(x * 1e200)", {}, "Rescale"),
        ("y ~ sector", {"weights": "where(sector == 'mill', 1, 1e-14)"}, "almost no weight"),
        ("y ~ C(sector, contr.treatment('mine'))", {}, "No kept row has 'mine'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bgp.BGPError, match=message):
        bgp.penalty_path(formula, DATA, **options)
