"""Solving, appending and merging."""

import os

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.cli import flights

from ...helpers.inputs import save
from ...helpers.marks import both_methods, with_seeds
from ...helpers.oracles import (
    TEST_LEVEL,
    assert_rate_between,
    assert_same_fit,
    dense_sketch,
    exact,
    with_ones,
)
from ...helpers.sketches import small, table


@both_methods
def test_sketch_then_solve_is_lstsq(method):
    frame = table(5000, 0)
    frame.loc[7, "x"] = np.nan
    options = {"weights": "w", "missing": "drop", "intercept": True, "sketch_rows": 64, "seed": 3}
    sketch = bgp.sketch(frame, "y", method=method, **options)
    assert (sketch.n_rows, sketch.n_dropped, sketch.levels) == (4999, 1, {"g": ["b", "c", "d"]})
    for features, ridge in [(None, 0), (["g", "x"], 0), (["x"], 30), ([0], 0)]:
        fit = sketch.solve(features, ridge=ridge)
        direct = bgp.lstsq(frame, "y", features=features, ridge=ridge, method=method, **options)
        assert_same_fit(fit, direct)
        assert (fit.feature_names, fit.plan.eps) == (direct.feature_names, direct.plan.eps)
        np.testing.assert_allclose(fit.predict(frame[:5]), direct.predict(frame[:5]))


def test_few_rows_get_a_sketch_that_can_grow():
    sketch = bgp.sketch(np.eye(3), np.arange(3.0))
    assert (sketch.plan.sketch_rows, sketch.plan.exact) == (2**16, False)
    np.testing.assert_allclose(sketch.solve().coef, [0, 1, 2], atol=1e-12)


@given(
    st.lists(st.tuples(st.integers(1, 90), st.sampled_from([16, 32, 64])), min_size=1, max_size=3)
)
def test_a_merge_is_the_dense_operators_side_by_side(shapes):
    frames = [
        table(n + 12, i, ["bcd", "acd", "de"][i], 1000 * i) for i, (n, _) in enumerate(shapes)
    ]
    parts = [
        small(frame[["y", "g", "x"] if i else ["x", "g", "y"]], i, sketch_rows=m)
        for i, (frame, (_, m)) in enumerate(zip(frames, shapes, strict=True))
    ]
    merged, m = bgp.merge(parts), min(m for _, m in shapes)
    S = np.hstack(
        [dense_sketch(p.plan, p.seed).reshape(m, -1, p.n_rows).sum(axis=1) for p in parts]
    )
    whole = pd.concat(frames)
    design = pd.get_dummies(whole[["x", "g"]], drop_first=True, prefix_sep="=", dtype=float)
    fit = merged.solve()
    assert (fit.feature_names, fit.n_rows) == (list(design.columns), len(whole))
    expected = exact(S @ with_ones(design.to_numpy()), S @ whole.y.to_numpy())
    np.testing.assert_allclose(np.r_[fit.intercept, fit.coef], expected, rtol=1e-7, atol=1e-7)
    pool = min(p.plan.padded_rows for p in parts) // m
    alike = bgp.plan(1, design.shape[1], intercept=True, sketch_rows=m, pool_size=pool)
    assert (merged.plan.sketch_rows, merged.plan.eps) == (m, alike.eps)


def test_merging_keeps_the_digits_of_a_huge_offset():
    near, far = (
        bgp.merge([small(table(500, i, offset=offset + 300 * i), i) for i in range(3)]).solve()
        for offset in (0, 1e14)
    )
    np.testing.assert_allclose(far.coef, near.coef, rtol=1e-10)


def test_append_takes_fresh_draws_and_leaves_its_parent_alone():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(300, 3)), rng.normal(size=300)
    first = bgp.sketch(A, b, seed=1)
    before = first.solve().coef
    # With shared draws these rows would cancel.
    fit = first.append(-A, -b).append(A[:1], b[:1]).solve()
    assert (fit.n_rows, fit.plan.segments, fit.plan.padded_rows) == (601, 3, 3 * 4 * 2**16)
    truth = exact(np.r_[A, -A, A[:1]], np.r_[b, -b, b[:1]])
    assert (abs(fit.coef - truth) < scipy.stats.norm.isf(TEST_LEVEL / 6) * fit.sketch_error).all()
    assert fit.sketch_error.max() < 0.01
    assert first.solve().coef.tolist() == before.tolist()


def test_append_finds_its_columns_and_takes_rows_that_are_all_dropped():
    first = small(table(400, 0), 1, weights="w", missing="drop")
    more = table(50, 1, "ab").assign(other="ignored")
    by_name = first.append(more[more.columns[::-1]])
    by_array = first.append(more[["x", "g"]], more.y.to_numpy(), weights=more.w.to_numpy())
    assert_same_fit(by_name.solve(), by_array.solve())
    assert by_name.solve().feature_names == ["x", "g=b", "g=c", "g=d"]
    nothing = first.append(more.assign(x=np.nan))
    assert (nothing.n_rows, nothing.n_dropped, nothing.levels) == (400, 50, first.levels)
    assert_same_fit(nothing.solve(), first.solve())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda f: small(f, 1), "share their random draws.*another seed"),
        (lambda f: small(f, 2).append(f), None),
        (lambda f: small(f, 2, intercept=False), "Only one.*intercept"),
        (lambda f: small(f, 2, weights="w"), "weights differ.*'w'"),
        (lambda f: small(f.drop(columns="w"), 2), "features differ.*'w'"),
        (lambda f: bgp.sketch(f.rename(columns={"y": "z"}), "z", intercept=True), "targets differ"),
        (lambda f: small(f.assign(g=1.0), 2), "'g' is a category on one side and a number"),
        (
            lambda f: small(f.assign(g=(f.index % 28).astype(str) + "q"), 2, sketch_rows=64),
            "more sketch_rows",
        ),
        (lambda f: "path", "list of one or more sketches"),
    ],
)
def test_what_merge_refuses(other, message):
    first, second = small(table(200, 0), 1), other(table(200, 1))
    if message is None:
        assert bgp.merge([first, second]).n_rows == 600
        first, message = second.append(table(9, 2)), "share their random draws"
    with pytest.raises(ValueError, match=message):
        bgp.merge([first, second])


def test_the_same_store_never_counts_twice(problem, tmp_path):
    store = save(tmp_path / "table", np.c_[problem])
    first, second = (bgp.sketch(store, "x11", sketch_rows=64, seed=seed) for seed in (1, 2))
    for twice in (lambda: bgp.merge([first, second]), lambda: first.append(store, "x11")):
        with pytest.raises(ValueError, match="would count twice"):
            twice()
    save(store, np.c_[problem][::-1], overwrite=True)
    assert first.append(store, "x11").n_rows == 2 * first.n_rows


def test_bad_appends_and_solves(problem):
    A, b = problem
    sketch = bgp.sketch(A, b, sketch_rows=64)
    for call, message in [
        (lambda: sketch.append(np.c_[A, b], b), "from 11 columns, but A has 12"),
        (lambda: sketch.append(A, np.c_[b, b]), "1 targets, but b has 2"),
        (lambda: sketch.append(A, b, weights=b**2), "weights differ"),
        (lambda: sketch.append(A, b * np.nan), "NaN at row 0"),
        (lambda: sketch.solve(["x12"]), "no column 'x12'"),
        (lambda: sketch.solve([11]), "no column 11"),
        (lambda: sketch.solve([]), "No feature"),
        (sketch.update, "no source to follow"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@with_seeds(15, int(os.environ.get("BGP_SEEDS", 200)))
def test_monthly_flights_cover_like_the_whole(record_property, seeds):
    """Six features keep it quick. BGP_SEEDS asks for more seeds."""
    frame = flights.flights_table().dropna()
    dummies = pd.get_dummies(frame.origin, drop_first=True)
    A = np.c_[frame[["dep_delay", "air_time", "distance", "month"]], dummies].astype(float)
    b = frame.arr_delay.to_numpy(float)
    months = [(A[frame.month == month], b[frame.month == month]) for month in range(1, 13)]
    truth, covered = exact(A, b, intercept=True)[1:], {"whole": 0, "merged": 0, "appended": 0}
    options = {"intercept": True, "sketch_rows": 256}
    for seed in range(seeds):
        parts = [
            bgp.sketch(*month, seed=12 * seed + i, **options) for i, month in enumerate(months)
        ]
        appended = parts[0]
        for month in months[1:]:
            appended = appended.append(*month)
        whole = bgp.sketch(A, b, seed=seed, **options)
        for name, sketch in zip(covered, (whole, bgp.merge(parts), appended), strict=True):
            low, high = sketch.solve().interval().T
            covered[name] += (low <= truth) & (truth <= high)
    record_property("rates", str({name: count.mean() / seeds for name, count in covered.items()}))
    for count in np.ravel(list(covered.values())):
        assert_rate_between(count, seeds, 0.94, 0.975)


def test_monthly_flights_with_every_level():
    frame = flights.flights_table().dropna()
    options = {"categorical": ["month"], "intercept": True}
    truth = bgp.lstsq(frame, "arr_delay", accuracy="full", **options)
    months = [month for _, month in frame.groupby("month")][::-1]  # each brings a new first level
    parts = [
        bgp.sketch(m, "arr_delay", seed=i, sketch_rows=4096, **options)
        for i, m in enumerate(months)
    ]
    appended = parts[0]
    for month in months[1:]:
        appended = appended.append(month)
    for fit in (bgp.merge(parts).solve(), appended.solve()):
        assert (fit.feature_names, fit.n_rows) == (truth.feature_names, 327_346)
        low, high = fit.interval(1 - TEST_LEVEL, simultaneous=True).T
        assert ((low <= truth.coef) & (truth.coef <= high)).all()


@pytest.mark.parametrize("start", ["partial_fit", "exact fit", "sketched fit"])
def test_partial_fit_remembers_all_rows(problem, start):
    from sklearn.linear_model import Ridge

    A, b = problem
    b, w = b + 5 * (np.arange(len(b)) < 500), np.where(np.arange(len(b)) < 15_000, 1.0, 3.0)
    cut = 10_000 if start == "sketched fit" else 500
    model = bgp.SketchedLinearRegression(alpha=10, random_state=1)
    (model.partial_fit if start == "partial_fit" else model.fit)(A[:cut], b[:cut])
    model.partial_fit(A[15_000:], b[15_000:], w[15_000:]).partial_fit(A[cut:15_000], b[cut:15_000])
    low, high = model.result_.interval(1 - TEST_LEVEL, simultaneous=True).T
    truth = Ridge(10).fit(A, b, w)
    assert model.result_.n_rows == len(b)
    assert ((low <= truth.coef_) & (truth.coef_ <= high)).all()
    residual = np.linalg.norm(np.sqrt(w) * (b - truth.predict(A)))
    assert model.result_.residual_norm == pytest.approx(
        residual, rel=4 / model.result_.plan.sketch_rows**0.5
    )
