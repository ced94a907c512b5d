"""Formulas on every kind of source, on clusters, and by the progressive route."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import zarr

import bgp_dask as bgp

from ..helpers.inputs import save
from ..helpers.panels import assert_agree, dense, write_files
from ..helpers.sources import DATA, SOURCES

TERMS, OPTIONS = "y ~ x * log(z) + scale(w)", {"where": "year > 2005", "cluster": "shift"}


def assert_right(fit, dummies):
    kept = DATA[DATA.year > 2005]
    expected = dense(TERMS + dummies, kept, cov_type="cluster", cov_kwds={"groups": kept["shift"]})
    assert_agree(fit, expected.params, expected.cov_params())
    return expected


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_here_and_on_a_cluster(kind, remote, tmp_path, request):
    source, client = SOURCES[kind](tmp_path), request.getfixturevalue("client") if remote else None
    assert_right(bgp.regress(f"{TERMS} + C(year)", source, client=client, **OPTIONS), " + C(year)")
    fit = bgp.regress(f"{TERMS} | firm + year", source, client=client, **OPTIONS)
    expected = assert_right(fit, " + C(firm) + C(year)")
    if not remote:
        with pytest.warns(bgp.BGPWarning, match="levels of year that the fit has not seen"):
            predicted = np.asarray(pickle.loads(pickle.dumps(fit)).predict(source))
        np.testing.assert_allclose(predicted, expected.fittedvalues.reindex(DATA.index), 1e-8)


def test_plain_lists_are_data_in_memory():
    fit = bgp.regress("y ~ x | g", {"y": [1, 3, 2, 6], "x": [0, 1, 0, 2], "g": [*"bbaa"]})
    predicted = fit.predict({"x": [5, 5], "g": ["a", "b"]})
    assert isinstance(predicted, np.ndarray)
    np.testing.assert_allclose(predicted, [12, 11])


def test_a_lake_in_an_object_store(s3, tmp_path):
    DATA.to_parquet(tmp_path / "payroll", partition_cols=["year"])
    url = s3.upload(tmp_path / "payroll") + "/"
    fit = bgp.regress(f"{TERMS} | firm + year", url, storage_options=s3.options, **OPTIONS)
    assert_right(fit, " + C(firm) + C(year)")


def test_progress_is_reported_to_the_end(client):
    stages = {}

    def watch(stage, done, total):
        stages[stage] = done == total

    bgp.regress(f"{TERMS} | firm", SOURCES["dask"](None), client=client, progress=watch, **OPTIONS)
    assert stages == {"surveying": True, "summing": True, "scoring": True}


def test_a_plain_formula_is_lstsq(tmp_path):
    source = write_files(DATA.assign(x=DATA.x.where(DATA.index > 2)), tmp_path)
    fit = bgp.regress("y ~ x + sector + z", source, weights="w", ridge=3)
    options = {"weights": "w", "ridge": 3, "intercept": True, "accuracy": "full", "missing": "drop"}
    expected = bgp.lstsq(source, "y", features=["x", "sector", "z"], **options)
    np.testing.assert_allclose(fit.table(), expected.table(), 1e-12)
    assert (fit.passes, fit.dropped) == (expected.passes, {"a value is missing": 3})
    assert (fit.fixed_effects(), fit.n_clusters, fit.r_squared_within) == ({}, None, None)


def test_the_table_and_covariance_of_lstsq():
    fit, expected = bgp.lstsq(DATA[["x", "z", "y"]], "y", method="gram"), dense("y~0+x+z", DATA)
    assert_agree(fit, expected.params, expected.cov_params())
    with pytest.raises(bgp.BGPError, match="Fit with regress"):
        bgp.lstsq(DATA[["x", "y"]], "y", method="gram", cov="HC1").covariance()
    with pytest.raises(bgp.BGPError, match="one target"):
        bgp.lstsq(DATA[["x", "z", "y"]], ["y", "z"], method="gram").table()


def test_a_list_column_is_one_term():
    table = pa.table(DATA).append_column("v", pa.array(DATA[["x", "z"]].to_numpy().tolist()))
    fit = bgp.regress("y ~ v * union | firm", table, cov="HC1")
    expected = bgp.regress("y ~ (x + z) * union | firm", DATA, cov="HC1")
    assert fit.feature_names == ["v[0]", "v[1]", "union", "v[0]:union", "v[1]:union"]
    np.testing.assert_allclose(fit.table(), expected.table(), 1e-8)
    np.testing.assert_allclose(fit.predict(table), expected.predict(DATA))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    rng, folder = np.random.default_rng(2), tmp_path_factory.mktemp("wide")
    X, z = rng.normal(size=(2**16, 24)), rng.lognormal(size=2**16)
    y = X.sum(axis=1) + np.log(z) + rng.normal(size=len(z))
    paths = {"X": save(folder / "X.zarr", X, chunks=(1024, 24), compressors=None)}
    return paths | {"y": save(folder / "y.zarr", y), "z": z}, X, y, z


@pytest.mark.parametrize("derived", [False, True])
def test_a_wide_term_by_the_progressive_route(wide, derived):
    data, X, y, z = wide
    formula, where = ("y ~ X + log(z)", "z < 5") if derived else ("y ~ X", None)
    options = {"method": "progressive", "accuracy": "statistical", "seed": 1}
    fit = bgp.regress(formula, data, where=where, **options)
    design, kept = np.c_[np.ones(len(y)), X, np.log(z)][:, : 25 + derived], (z < 5) | (not derived)
    expected = sm.OLS(y[kept], design[kept]).fit()
    assert (fit.plan.method, fit.n_rows) == ("progressive", kept.sum())
    assert np.abs((fit.table().estimate - expected.params) / expected.bse).max() < 0.3
    np.testing.assert_allclose(fit.table().std_error, expected.bse, 0.1)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance())), fit.table().std_error)
    predicted = np.asarray(fit.predict(data))
    np.testing.assert_allclose(predicted, design @ fit.table().estimate.to_numpy(), 0, 1e-10)
    robust = bgp.regress(formula, data, where=where, cov="HC1", **options)
    np.testing.assert_allclose(robust.table().std_error, expected.HC1_se)
    assert robust.plan.method == "gram"


def test_the_route_is_chosen_as_lstsq_would(tmp_path):
    """A store with no chunks written is all zeros, which is enough to be planned."""
    data = {"X": tmp_path / "X.zarr", "y": tmp_path / "y.zarr", "z": tmp_path / "z.zarr"}
    for name, shape in {"X": (2**22, 1024), "y": (2**22,), "z": (2**22,)}.items():
        chunks = (2**12, *shape[1:])
        zarr.create_array(data[name], shape=shape, chunks=chunks, dtype="f8", compressors=None)

    def stop(stage, *_):
        if stage.startswith(("wave", "summing")):
            raise LookupError(stage)

    for formula in ("y ~ X", "y ~ X + exp(z)"):
        for accuracy, stage in (("statistical", "wave 1"), ("full", "summing")):
            with pytest.raises(LookupError, match=stage):
                bgp.regress(formula, data, accuracy=accuracy, absent_chunks="fill", progress=stop)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"y": [1, 2, 3], "x": [1, 2]}, {}, "3.*2|2.*3"),
        ({}, {}, "no columns"),
        (DATA[:0], {}, "no rows"),
        (DATA.assign(x=np.nan), {}, "5,000 have a missing value"),
        (DATA.assign(w=0.0), {"weights": "w"}, "in 5,000, the weight is zero"),
        (DATA, {"cluster": ["firm", "year", "shift"]}, "a list of two"),
        (DATA, {"cluster": "frim"}, "Did you mean 'firm'"),
        (DATA, {"weights": DATA.w}, "must be text"),
        (DATA, {"cov": "HC3"}, "HC1"),
        (DATA, {"method": "butterfly"}, "progressive"),
        ({"y": DATA.y, "x": DATA.x[::-1]}, {}, "index"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(bgp.BGPError, match=message):
        bgp.regress("y ~ x", data, **options)


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"family": "binomial"}])
@pytest.mark.parametrize("terms", ["x * sector", "x * sector + poly(z, 2)", "x * sector * union"])
def test_an_interaction_with_the_one_level_that_a_filter_leaves_adds_no_term(terms, options):
    fit, expected = (
        bgp.regress(f"I(w > 1.5) ~ {each}", DATA, where="sector == 'mill'", **options)
        for each in (terms, terms.replace(" * sector", ""))
    )
    pd.testing.assert_frame_equal(fit.table(), expected.table(), rtol=1e-7)
    mills = DATA[DATA.sector == "mill"]
    np.testing.assert_allclose(fit.predict(mills), expected.predict(mills), 1e-9)


@pytest.mark.parametrize("errors", [{"cluster": "firm"}, {"cov": "HC1"}])
def test_a_sandwich_beside_a_column_too_large_to_square(errors):
    fit, expected = (
        bgp.regress("y ~ x + z", each, **errors) for each in (DATA.assign(x=DATA.x * 1e160), DATA)
    )
    np.testing.assert_allclose(fit.std_error[1], expected.std_error[1], 1e-9)


def test_data_and_formula_the_wrong_way_round():
    with pytest.raises(bgp.BGPError, match="The formula comes first"):
        bgp.regress(pd.DataFrame(), "y ~ x")
