"""A stored R factor refits exactly, however it came together."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import zarr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

import bgp_dask as bgp

from ...helpers.processes import bgp_dask, killed_at
from ...helpers.sizes import small_stored_chunks

EXACT = {"method": "gram", "intercept": True}


def sales(n, seed=0, levels="bcd", day=0.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "time": 1.7e9 + day * 86_400 + rng.integers(86_400, size=n),
            "price": rng.normal(20, 3, n),
            "shop": rng.choice(list(levels), n),
            "w": rng.random(n),
        }
    )
    effects = frame.shop.map(ord) + 1e-5 * (frame.time - 1.7e9)
    return frame.assign(y=effects - 2 * frame.price + rng.normal(size=n))


def assert_is_statsmodels(fit, frame, features=("time", "price", "shop"), weights=1.0):
    X = pd.get_dummies(frame[list(features)], prefix_sep="=", drop_first=True, dtype=float)
    theirs = sm.WLS(frame.y, sm.add_constant(X - X.mean()), weights).fit(method="qr")
    np.testing.assert_allclose(fit.coef, theirs.params[fit.feature_names], rtol=1e-9)
    np.testing.assert_allclose(fit.std_error, theirs.bse[fit.feature_names], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(frame), theirs.fittedvalues, rtol=1e-9)
    assert (fit.n_rows, fit.r_squared) == (len(frame), pytest.approx(theirs.rsquared, rel=1e-9))
    assert not fit.sketch_error.any()
    assert not fit.std_error_is_estimate


@pytest.mark.parametrize("n", [300, 20_000])
def test_every_subset_and_ridge_is_exact(n):
    frame = sales(n)
    frame.loc[7, "price"] = np.nan
    sketch = bgp.sketch(frame, "y", weights="w", missing="drop", **EXACT)
    kept = frame.dropna()
    assert (sketch.n_dropped, sketch.plan.exact, sketch.plan.method) == (1, True, "gram")
    for features in (["time", "price", "shop"], ["shop"], ["price", "time"]):
        assert_is_statsmodels(sketch.solve(features), kept, features, kept.w)
    theirs = Ridge(alpha=500).fit(kept[["price"]], kept.y, kept.w)
    np.testing.assert_allclose(sketch.solve(["price"], ridge=500).coef, theirs.coef_, rtol=1e-9)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("gap", "scale"), [(1, 1), (1e-2, 1), (1e-6, 1), (0, 1), (1, 1e-170)])
def test_hard_columns_are_as_accurate_as_qr(gap, scale, intercept):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(9000, 60))
    A[:, 1] = A[:, 0] + gap * A[:, 1]
    b = A @ rng.normal(size=(60, 2)) + rng.normal(size=(9000, 2))
    sketch = bgp.sketch(A * scale, b, method="gram", intercept=intercept)
    for chosen in ([0, 1, 2], [1, 5])[gap == 0 :]:
        X = np.c_[A[:, chosen], np.ones((9000, int(intercept)))]
        expected = np.linalg.lstsq(X, b)[0][: len(chosen)]
        found = sketch.solve(chosen).coef * scale
        np.testing.assert_allclose(found, expected, rtol=1e-11 / (gap or 1))


@given(st.lists(st.tuples(st.sampled_from([1, 2, 40, 5000]), st.sampled_from(["a", "bc", "zb"]))))
def test_any_series_of_appends_and_merges(batches):
    frames = [sales(50), *(sales(n, i, own, i) for i, (n, own) in enumerate(batches[:4], 1))]
    options = EXACT | {"seed": 1}
    sketch = bgp.sketch(frames[0].drop(columns="w"), "y", **options)
    for i, frame in enumerate(frames[1:]):
        turned = frame[["y", "shop", "price", "time"]]
        sketch = (
            sketch.append(frame)
            if i % 2
            else bgp.merge([sketch, bgp.sketch(turned, "y", **options)])
        )
    assert_is_statsmodels(sketch.solve(), pd.concat(frames, ignore_index=True))


def test_a_thousand_merges_lose_only_rounding():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(3000, 3)) + np.array([0, 1e6, 0])
    A = np.c_[A, A[:, 0] - A[:, 2]]
    b = A[:, 0] + A[:, 1] - 1e6 + rng.normal(size=3000)
    total = bgp.sketch(A[:3], b[:3], **EXACT)
    for top in range(3, 3000, 3):
        total = bgp.merge([total, bgp.sketch(A[top : top + 3], b[top : top + 3], **EXACT)])
    expected = np.linalg.lstsq(A[:, :3] - A[:, :3].mean(axis=0), b - b.mean())[0]
    np.testing.assert_allclose(total.solve([0, 1, 2]).coef, expected, atol=1e-13)
    with pytest.warns(bgp.BGPWarning, match="rank 4, not 5"):
        total.solve()


def test_a_nightly_update_equals_a_fresh_fit(tmp_path, client):
    (lake := tmp_path / "lake").mkdir()
    days = [sales(6000, day, "bcd" if day < 2 else "abc", day) for day in range(3)]
    days[0].to_parquet(lake / "0.parquet")
    out, features = tmp_path / "kept", "time,price,shop"
    flags = f"--target y --method gram --features {features} --out".split()
    assert bgp_dask("sketch", lake, *flags, out).returncode == 0
    for day in (1, 2):
        days[day].to_parquet(lake / f"{day}.parquet")
        bgp.open_sketch(out).update(client=client).save(out, overwrite=True)
    assert_is_statsmodels(bgp.open_sketch(out).solve(), pd.concat(days, ignore_index=True))
    fresh = bgp.lstsq(lake, "y", features=features.split(","), intercept=True, accuracy="full")
    solved = json.loads(bgp_dask("solve", out, "--json").stdout)
    np.testing.assert_allclose(solved["coef"], fresh.coef, rtol=1e-9)
    assert "exact" in str(bgp.open_sketch(out))


def test_later_files_spell_levels_as_the_sketch_does(tmp_path):
    first, later = sales(60, levels=["1", "2", "x"]), sales(6000, 1, levels=["1", "2"])
    first.to_csv(tmp_path / "0.csv", index=False)
    sketch = bgp.sketch(tmp_path, "y", features=["price", "shop"], categorical=["shop"], **EXACT)
    later.to_csv(tmp_path / "1.csv", index=False)
    both = pd.concat([first, later], ignore_index=True)
    X = pd.get_dummies(both[["price", "shop"]], drop_first=True, dtype=float)
    expected = sm.OLS(both.y, sm.add_constant(X)).fit().params[1:]
    np.testing.assert_allclose(sketch.update().solve().coef, expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_kill_at_each_step_of_each_checkpoint(tmp_path):
    rows = np.random.default_rng(0).normal(size=(140_000, 3))
    np.save(source := tmp_path / "rows.npy", rows)
    expected = np.linalg.lstsq(np.c_[rows[:, :2], np.ones(len(rows))], rows[:, 2])[0][:2]
    out, reached = tmp_path / "sketch", set()

    def run():
        return bgp.sketch(source, "x2", out=out, **EXACT)

    run()  # compiles the kernels before any fork
    for step in range(1, 200):
        shutil.rmtree(out, ignore_errors=True)
        if not killed_at(step, out, run):
            break
        found = bgp.open_sketch(out) if (out / "zarr.json").exists() else None
        reached.add(found.n_rows if found else 0)
        whole = found if found and found.finished else run()
        np.testing.assert_allclose(whole.solve().coef, expected, rtol=1e-10)
    assert step < 199
    assert len(reached) >= 3


def test_checkpoints_of_sorted_levels(tmp_path):
    frame = sales(150_000).sort_values("shop", ignore_index=True).drop(columns="w")
    frame.to_parquet(tmp_path / "sorted.parquet", row_group_size=20_000)
    sketch = bgp.sketch(tmp_path / "sorted.parquet", "y", out=tmp_path / "kept", **EXACT)
    assert_is_statsmodels(sketch.solve(), frame)


def test_a_factor_of_several_chunks_is_a_zarr_array(tmp_path, monkeypatch):
    small_stored_chunks(monkeypatch, 200)
    A = np.random.default_rng(0).normal(size=(50, 7))
    bgp.sketch(A[:, :6], A[:, 6], method="gram", out=tmp_path / "kept")
    group = zarr.open_group(tmp_path / "kept", mode="r")
    stored = group[group.attrs["sketch"]["array"]]
    assert stored.chunks == (3, 7)
    np.testing.assert_allclose(stored[:].T @ stored[:], A.T @ A, atol=1e-12)
    expected = np.linalg.lstsq(A[:, :6], A[:, 6])[0]
    np.testing.assert_allclose(bgp.open_sketch(tmp_path / "kept").solve().coef, expected)


def test_what_would_be_wrong_is_refused():
    frame = sales(100)
    exact = bgp.sketch(frame, "y", **EXACT)
    with pytest.raises(ValueError, match="One sketch is exact and another is random"):
        bgp.merge([exact, bgp.sketch(frame, "y", intercept=True, sketch_rows=32)])
    with pytest.raises(ValueError, match="would count twice"):
        bgp.merge([exact, exact.append(sales(10, 1))])
    with pytest.raises(ValueError, match="no size to choose"):
        bgp.sketch(frame, "y", sketch_rows=32, **EXACT)
