"""method="gram", against statsmodels, NumPy, LAPACK's QR and exact fractions."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

import bgp_dask as bgp

from ...helpers.inputs import save
from ...helpers.oracles import (
    NIST,
    correct_digits,
    exact,
    lapack_qr,
    nist_set,
    rational_solution,
    with_ones,
)
from ...helpers.sizes import small_csv_segments

ROWS = 20_000


def all_coefficients(fit):
    return np.r_[fit.intercept, fit.coef] if fit.plan.intercept else fit.coef


@given(
    st.sampled_from([1, 2, 7, 46, 47, 70]),
    st.integers(1, 3),
    st.booleans(),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_any_shape_agrees_with_statsmodels(d, targets, intercept, weighted, seed):
    rng, n = np.random.default_rng(seed), 4099 + seed % 300
    A = rng.normal(size=(n, d)) * 10.0 ** rng.integers(-3, 4, d) + rng.normal(size=d) / 100
    b = A @ rng.normal(size=(d, targets)) + rng.normal(size=(n, targets))
    w = rng.choice([0, 0.5, 3], n) if weighted else np.ones(n)
    A[rng.integers(n, size=5), 0] = b[7, -1] = np.nan
    options = {"intercept": intercept, "weights": w if weighted else None, "missing": "drop"}
    fit = bgp.lstsq(A, b, method="gram", **options)
    kept = (w > 0) & ~np.isnan(A[:, 0] + b[:, -1])
    theirs = sm.WLS(b[kept, -1], (with_ones(A) if intercept else A)[kept], w[kept]).fit("qr")
    assert (fit.n_rows, fit.plan.method, fit.plan.exact) == (kept.sum(), "gram", True)
    assert (abs(fit.coef[:, -1] - theirs.params[-d:]) < 1e-7 * theirs.bse[-d:]).all()
    np.testing.assert_allclose(fit.std_error[:, -1], theirs.bse[-d:], rtol=1e-8)
    np.testing.assert_allclose(fit.r_squared[-1], theirs.rsquared, atol=1e-10)
    assert not fit.sketch_error.any()


@pytest.mark.parametrize("copies", [1, 5000])
@pytest.mark.parametrize("name", NIST.split())
def test_nist(name, copies):
    A, b, certified, certified_errors, intercept = nist_set(name)
    rows, d = len(A), len(certified)
    A, b = np.tile(A, (copies, 1)), np.tile(b, copies)
    fit = bgp.lstsq(A, b, intercept=intercept, accuracy="full")
    assert (fit.plan.method, fit.rank, fit.converged) == ("gram", d, True)
    theirs = correct_digits(lapack_qr(with_ones(A) if intercept else A, b), certified)
    assert correct_digits(all_coefficients(fit), certified) >= theirs - 1
    errors = np.r_[fit.intercept_std_error, fit.std_error][-d:]
    untiled = errors * np.sqrt((len(A) - d) / (rows - d))
    np.testing.assert_allclose(untiled, certified_errors, rtol=1e-6, atol=1e-8)


def misleading(kind, condition, rng):
    """A few distinct rows, for exact fractions, and how often each is repeated, in order."""
    d = 5
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    A = rng.normal(size=(40, d)) * np.geomspace(1, 1 / condition, d) @ rotation
    counts = np.full(len(A), ROWS // len(A))
    if kind == "sorted":
        A = A[np.argsort(A[:, 0])]
    elif kind == "starts constant":
        A[:-3, :2] = A[0, :2]
    elif kind == "a few collinear rows outweigh the rest":
        A = rng.normal(size=A.shape)
        A[1:4] += rng.normal(size=(3, 1)) * 100 * condition
        counts[1:4] = 1
    elif kind == "only a few rows tell two columns apart":
        A[:, 1] = A[:, 0]
        A[1:4, 1] += rng.normal(size=3) * 100 / condition
        counts[1:4] = 1
    return A, counts


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("condition", [1, 30, 1e3, 1e6, 1e9])
@pytest.mark.parametrize(
    "kind",
    [
        "sorted",
        "starts constant",
        "a few collinear rows outweigh the rest",
        "only a few rows tell two columns apart",
    ],
)
def test_a_misleading_pilot_costs_reads_but_no_digit(kind, condition, intercept):
    rng = np.random.default_rng(1)
    A, counts = misleading(kind, condition, rng)
    for noise in (0, 1e-3, 10):
        b = A @ rng.normal(size=5) + noise * rng.normal(size=len(A)) + intercept
        design = with_ones(A) if intercept else A
        truth = rational_solution(design, b, counts)
        A_all, b_all = A.repeat(counts, axis=0), b.repeat(counts)
        fit = bgp.lstsq(A_all, b_all, intercept=intercept, accuracy="full")
        theirs = np.linalg.norm(lapack_qr(design.repeat(counts, axis=0), b_all) - truth)
        assert (fit.rank, fit.converged) == (len(truth), True)
        assert np.linalg.norm(all_coefficients(fit) - truth) <= 10 * theirs


@pytest.mark.parametrize(("condition", "reads"), [(1, 1), (100, 1), (1e8, 2)])
def test_reads_follow_only_where_digits_were_lost(condition, reads):
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    A = rng.normal(size=(ROWS, 6)) * np.geomspace(1, 1 / condition, 6) @ rotation + 1000
    b = A.sum(axis=1) + rng.normal(size=ROWS)
    full = bgp.lstsq(A, b, intercept=True, accuracy="full")
    assert full.passes == reads
    for accuracy in ("sketch", "statistical"):
        fit = bgp.lstsq(A, b, intercept=True, method="auto", accuracy=accuracy)
        assert fit.passes == 1
        assert (abs(fit.coef - full.coef) < 1e-3 * full.std_error).all()


def test_one_read_says_when_it_could_not_settle_the_rank():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, 3))
    A[1000:1003] += 1e11
    with pytest.warns(bgp.BGPWarning) as caught:
        assert bgp.lstsq(A, rng.normal(size=ROWS), method="auto").passes == 1
    assert any('accuracy="full"' in str(each.message) for each in caught)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("method", ["gram", "progressive"])
def test_values_whose_squares_leave_the_range(problem, unit, method):
    A, b = problem
    fit = bgp.lstsq(A * unit, b, intercept=True, method=method)
    np.testing.assert_allclose(fit.coef * unit, exact(A, b, True)[1:], rtol=1e-10)
    assert "QR took" in fit.plan.reason


def test_collinear_columns_give_the_shortest_solution(problem):
    A = np.c_[problem[0], problem[0][:, 0] + 2, np.full(len(problem[0]), 7.0)]
    with pytest.warns(bgp.BGPWarning, match="rank 12, not 14.*'x0', 'x11', 'x12'"):
        fit = bgp.lstsq(A, problem[1], intercept=True, accuracy="full")
    np.testing.assert_allclose(fit.coef, exact(A - A.mean(axis=0), problem[1]), atol=1e-9)


@pytest.mark.parametrize("intercept", [False, True])
def test_wide_and_short(intercept):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 300)) * rng.uniform(0.1, 10, 300), rng.normal(size=20)
    with pytest.warns(bgp.BGPWarning, match="rank 20"):
        fit = bgp.lstsq(A, b, intercept=intercept, accuracy="full")
    shortest = np.linalg.pinv(A - intercept * A.mean(axis=0), rcond=1e-10) @ b
    np.testing.assert_allclose(fit.coef, shortest, atol=1e-12)
    np.testing.assert_allclose(fit.predict(A), b, atol=1e-12)


def test_ridge(problem):
    w = np.arange(len(problem[1])) % 3
    fit = bgp.lstsq(*problem, intercept=True, ridge=5000.0, weights=w, accuracy="full")
    theirs = Ridge(5000.0).fit(*problem, sample_weight=w)
    np.testing.assert_allclose(all_coefficients(fit), [theirs.intercept_, *theirs.coef_], 1e-10)
    assert fit.passes == 1


@pytest.fixture(scope="module")
def table():
    """Some levels appear late, and one only in rows that are left out."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "shop": [f"s{i:03}" for i in np.sort(rng.integers(90, size=ROWS))[::-1]],
            "x": rng.normal(size=ROWS).round(6),
            "day": rng.choice(["Mon", "Tue", "Wed"], ROWS),
            "w": rng.choice([0.0, 1.0, 2.5], ROWS),
        }
    )
    table["y"] = (table.x + (table.day == "Tue") + rng.normal(size=ROWS)).round(6)
    table.loc[[5, 15_000], ["day", "x", "w"]] = [["Fri", np.nan, 1.0], ["Sun", 1.0, 0.0]]
    table.loc[77, ["day", "w"]] = [None, 1.0]
    return table


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("kind", ["pandas", "parquet", "csv", "dask"])
def test_levels_are_found_in_the_one_read(table, kind, remote, tmp_path, monkeypatch, request):
    small_csv_segments(monkeypatch, 2**16)
    source = {"pandas": table, "dask": dd.from_pandas(table, 7)}.get(kind, tmp_path / f"t.{kind}")
    if kind == "parquet":
        table.to_parquet(source, row_group_size=1500)
    elif kind == "csv":
        table.to_csv(source, index=False)
    options = {"intercept": True, "weights": "w", "missing": "drop", "accuracy": "full"}
    options["client"] = request.getfixturevalue("client") if remote else None
    fit, robust = (bgp.lstsq(source, "y", cov=cov, **options) for cov in ("classical", "HC1"))
    kept = table.dropna().query("w > 0")
    X = pd.get_dummies(kept[["shop", "x", "day"]], prefix_sep="=", drop_first=True, dtype=float)
    model = sm.WLS(kept.y, with_ones(X[fit.feature_names]), kept.w)
    assert sorted(fit.feature_names) == sorted(X.columns)
    assert (fit.passes, robust.passes, fit.n_rows, fit.n_dropped) == (1, 2, len(kept), 2)
    np.testing.assert_allclose(all_coefficients(fit), model.fit().params, atol=1e-11)
    np.testing.assert_allclose(fit.std_error, model.fit().bse[1:], rtol=1e-10)
    np.testing.assert_allclose(robust.std_error, model.fit(cov_type="HC1").bse[1:], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(kept), model.fit().fittedvalues, atol=1e-10)


def test_a_dask_frame_is_computed_once_apart_from_the_pilot(table):
    seen = []
    lazy = dd.from_pandas(table.dropna(), 10)
    lazy = lazy.map_partitions(lambda part: seen.append(len(part)) or part, meta=lazy._meta)
    assert bgp.lstsq(lazy, "y", intercept=True, accuracy="full").passes == 1
    assert sum(seen) == len(table.dropna()) + seen[0]


def test_a_bad_value_in_an_uncounted_source_is_named_by_its_true_row(table):
    lazy = dd.from_pandas(table.assign(x=table.x.where(table.index != 15_001).fillna(np.inf)), 7)
    with pytest.raises(bgp.BGPError, match="inf at row 15001"):
        bgp.lstsq(
            lazy.assign(x=lazy.x.where(lazy.day != "Fri", 0)), "y", features="x", method="gram"
        )


def test_chunks_change_nothing(problem, tmp_path, client):
    A, b = problem
    here = bgp.lstsq(A, b, intercept=True, method="gram")
    for source in (save(tmp_path / "A", A, chunks=(1500, 11)), da.from_array(A, chunks=(999, 4))):
        there = bgp.lstsq(
            source, da.from_array(b, 777), intercept=True, method="gram", client=client
        )
        assert there.passes == 1
        np.testing.assert_allclose(there.coef, here.coef, rtol=1e-12)
