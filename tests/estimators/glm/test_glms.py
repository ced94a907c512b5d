"""Generalised linear models, against statsmodels and scikit-learn."""

import json
import math

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import bgp_dask as bgp
from bgp_dask.estimators.glm.families import row_derivatives
from bgp_dask.formula.families import Family
from bgp_dask.report.html import report_page

from ...helpers.inputs import save
from ...helpers.panels import assert_agree, panel, without_singletons, write_files
from ...helpers.processes import bgp_dask
from ...helpers.sizes import one_glm_read, small_glm_samples

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")
FAMILIES = {
    "logit": ({"family": "binomial"}, sm.families.Binomial()),
    "probit": (
        {"family": "binomial", "link": "probit"},
        sm.families.Binomial(sm.families.links.Probit()),
    ),
    "poisson": ({"family": "poisson"}, sm.families.Poisson()),
    "gamma": ({"family": "gamma"}, sm.families.Gamma(sm.families.links.Log())),
    "tweedie": ({"family": "tweedie", "power": 1.4}, sm.families.Tweedie(var_power=1.4)),
    "gaussian": ({}, sm.families.Gaussian()),
}
TERMS = "x * union + sector + log(z) + C(shift)"


def outcomes(seed=0, n=3000):
    frame, rng = panel(seed, n).drop(columns="day"), np.random.default_rng(seed + 1)
    frame["x"] -= 403
    eta = 0.4 * frame.x - 0.5 * frame.union + (frame.sector == "mill") + np.sin(frame.firm) / 2
    claims = rng.poisson(np.exp(eta) * frame.w / 2)
    return frame.assign(
        logit=(rng.logistic(size=n) < eta) * 1.0,
        probit=(rng.normal(size=n) < eta) * 1.0,
        poisson=claims * 1.0,
        gamma=rng.gamma(2, np.exp(eta)),
        tweedie=rng.gamma(1.5 * claims, 40),
        gaussian=frame.y,
    )


DATA = outcomes()


def theirs(formula, frame, kind, weights=None, offset=None, **options):
    y, x = formulaic.model_matrix(formula, frame, context={})
    model = sm.GLM(y, x.astype(float), FAMILIES[kind][1], offset, var_weights=weights)
    start = model.fit(tol=1e-10, tol_criterion="params", maxiter=40).params
    return model.fit(start.to_numpy(), maxiter=2, **options)


@pytest.fixture
def small_samples(monkeypatch):
    """So that a few thousand rows are read in waves."""
    small_glm_samples(monkeypatch, 400)


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """DATA in a few chunks. In memory it is cut into hundreds, which is slow for many fits."""
    return write_files(DATA, tmp_path_factory.mktemp("outcomes"), 12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", FAMILIES)
def test_every_family_and_covariance(kind, weighted, lake, small_samples):
    formula, options = f"{kind} ~ {TERMS}", dict(FAMILIES[kind][0])
    given = (DATA.w, np.log(DATA.w) / 2) if weighted else (None, None)
    options |= {"weights": "w", "offset": "log(w) / 2"} if weighted else {}
    fit, expected = bgp.regress(formula, lake, **options), theirs(formula, DATA, kind, *given)
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)
    assert fit.converged
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-9)
    np.testing.assert_allclose(fit.predict(DATA), expected.fittedvalues, 1e-7, 1e-9)
    if kind != "gaussian":
        assert fit.log_likelihood == pytest.approx(expected.llf, rel=1e-6)
        np.testing.assert_allclose(fit.table().p_value, expected.pvalues[fit.table().index], 1e-3)
    elif not weighted:
        assert fit.log_likelihood == pytest.approx(expected.llf, rel=1e-9)
    robust = theirs(formula, DATA, kind, *given, cov_type="HC0")
    for cov, factor in (("HC0", 1), ("HC1", len(DATA) / robust.df_resid)):
        fit = bgp.regress(formula, lake, cov=cov, **options)
        assert_agree(fit, robust.params, robust.cov_params() * factor, 1e-6)
    groups = {"groups": DATA.firm}
    clustered = theirs(formula, DATA, kind, *given, cov_type="cluster", cov_kwds=groups)
    fit = bgp.regress(formula, lake, cluster="firm", **options)
    assert_agree(fit, clustered.params, clustered.cov_params(), 1e-6)


@given(
    st.sampled_from(["logit", "probit", "poisson", "gamma", "tweedie"]),
    st.floats(-45, 45),
    st.floats(0, 1),
)
def test_the_kernel_differentiates_its_own_deviance(kind, eta, y):
    options = FAMILIES[kind][0]
    family = Family.of(options["family"], options.get("link"), options.get("power"))
    y, step = np.array([y + (kind == "gamma")]), 1e-5
    at = eta + step * np.array([[-1], [0], [1]])
    below, here, above = (row_derivatives(family, each, y, np.ones(1)) for each in at)
    slope = (below.deviance - above.deviance) / (4 * step)
    assert slope == pytest.approx(here.scores[0], 1e-6, 1e-8)
    bend = (below.scores[0] - above.scores[0]) / (2 * step)
    assert bend == pytest.approx(here.observed[0], 1e-5, 1e-8)


@pytest.mark.parametrize(
    "formula", ["0 + sector + x", "sector:x + state + C(year)", "center(x) + C(firm)", "sector"]
)
def test_other_shapes_of_design(formula, small_samples):
    fit = bgp.regress(f"poisson ~ {formula}", DATA, family="poisson", seed=1)
    expected = theirs(f"poisson ~ {formula}", DATA, "poisson")
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)


def test_a_binomial_response_in_every_form(tmp_path):
    frame = DATA.assign(flag=DATA.logit == 1, word=np.where(DATA.logit, "yes", "no"))
    frame.assign(code=frame.logit + 1).to_csv(tmp_path / "t.csv", index=False)
    expected = theirs("logit ~ x + sector", DATA, "logit")
    for response, data in [("flag", frame), ("word", frame), ("C(code)", tmp_path / "t.csv")]:
        fit = bgp.regress(f"{response} ~ x + sector", data, family="binomial")
        assert_agree(fit, expected.params, expected.cov_params(), 1e-6)
    assert "Event: C(code) is '2'" in fit.summary()
    np.testing.assert_allclose(fit.predict(frame[["x", "sector"]]), expected.fittedvalues)
    groups = DATA.groupby(["sector", "shift"]).logit.agg(wins="sum", n="size").reset_index()
    fit = bgp.regress("I(wins / n) ~ sector + shift", groups, family="binomial", weights="n")
    x = formulaic.model_matrix("sector + shift", groups).astype(float)
    expected = sm.GLM(np.c_[groups.wins, groups.n - groups.wins], x, sm.families.Binomial()).fit()
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)
    assert (fit.deviance, fit.log_likelihood) == pytest.approx((expected.deviance, expected.llf))


def test_ridge_is_scikit_learns():
    x, exactly = DATA[["x", "z"]], {"solver": "newton-cholesky", "tol": 1e-12}
    models = {
        "logit": LogisticRegression(C=1 / 40, **exactly),
        "poisson": PoissonRegressor(alpha=40 / DATA.w.sum(), **exactly),
    }
    for kind, model in models.items():
        fit = bgp.regress(f"{kind} ~ x + z", DATA, weights="w", ridge=40, **FAMILIES[kind][0])
        np.testing.assert_allclose(fit.coef, model.fit(x, DATA[kind], DATA.w).coef_.ravel(), 1e-7)


@pytest.fixture(scope="module")
def clicks():
    rng, n = np.random.default_rng(0), 300_000
    frame = pd.DataFrame({"x": rng.normal(size=n), "shop": rng.choice([*"abcd"], n)})
    noise = rng.logistic(size=n)
    return frame.assign(y=noise < frame.x + (frame.shop == "b"), rare=noise < frame.x - 9.7)


@pytest.mark.parametrize("case", ["plain", "sorted", "rare", "late level"])
def test_the_order_of_rows_costs_only_reads(case, clicks, tmp_path):
    frame = clicks.assign(y=1.0 * (clicks.rare if case == "rare" else clicks.y))
    if case == "late level":
        frame.loc[len(frame) - 50 :, "shop"] = "e"
    elif case != "plain":
        frame = frame.sort_values("y")
    source, expected = write_files(frame, tmp_path, 12), theirs("y ~ x + shop", frame, "logit")
    fit = bgp.regress("y ~ x + shop", source, family="binomial", seed=1)
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)
    quick = bgp.regress("y ~ x + shop", source, family="binomial", seed=1, accuracy="statistical")
    assert_agree(quick, expected.params, expected.cov_params(), 0.02)
    assert (fit.converged, quick.converged) == (True, True)
    if case == "plain":
        assert (fit.passes, quick.passes) == (3, 2)


@pytest.mark.parametrize("kind", ["poisson", "gamma", "tweedie"])
def test_steps_that_overshoot(kind):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.standard_t(3, 500).clip(-9, 9), "big": np.arange(500) < 3})
    frame["y"] = rng.gamma(50, np.exp(1.5 * frame.x + 14 * frame.big) / 50)
    fit = bgp.regress("y ~ x + big", frame, **FAMILIES[kind][0])
    mean, x = fit.predict(frame), np.c_[np.ones(500), frame.x, frame.big]
    power = {"poisson": 1, "gamma": 2, "tweedie": 1.4}[kind]
    scores = x * ((frame.y - mean) * mean ** (1 - power)).to_numpy()[:, None]
    assert fit.converged
    assert (np.abs(scores.sum(axis=0)) < 1e-7 * np.abs(scores).sum(axis=0)).all()


@pytest.mark.parametrize("accuracy", ["full", "statistical"])
@pytest.mark.parametrize(
    ("kind", "level", "lost"),
    [
        ("logit", "shop", ["sector[T.shop]"]),
        ("probit", "shop", ["sector[T.shop]"]),
        ("poisson", "farm", ["Intercept", "sector[T.mill]", "sector[T.shop]"]),
    ],
)
def test_a_level_that_separates_is_named(kind, level, lost, accuracy, small_samples):
    frame = DATA.assign(y=DATA[kind].where(DATA.sector != level, 0))
    with pytest.warns(bgp.BGPWarning, match="Separation") as caught:
        fit = bgp.regress("y ~ x + sector", frame, accuracy=accuracy, seed=2, **FAMILIES[kind][0])
    assert f"NaN: {', '.join(map(repr, lost))}." in str(caught[0].message)
    table, rest = fit.table(), frame[frame.sector != level]
    assert [*table.index[table.estimate.isna()]] == lost == [*table.index[table.std_error.isna()]]
    expected = theirs("y ~ x + sector", rest, kind)
    assert table.loc["x"][:2].tolist() == pytest.approx([expected.params.x, expected.bse.x], 1e-5)
    assert not fit.converged
    assert "separate the outcome" in report_page(fit.to_dict())


def test_complete_separation_and_its_cure():
    frame = DATA.assign(y=DATA.x + DATA.w > 2)
    with pytest.warns(bgp.BGPWarning, match="Separation.*'x', 'w'"):
        assert np.isnan(bgp.regress("y ~ x + w", frame, family="binomial").coef).all()
    assert bgp.regress("y ~ x + w", frame, family="binomial", ridge=1).converged


def test_an_outlier_is_no_separation():
    frame = DATA.copy()
    frame.loc[0, ["x", "logit"]] = 99_999, 1
    fit, expected = (
        bgp.regress("logit ~ x", frame, family="binomial"),
        theirs("logit ~ x", DATA[1:], "logit"),
    )
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)


def test_no_convergence_is_said(monkeypatch):
    one_glm_read(monkeypatch)
    with pytest.warns(bgp.BGPWarning, match="did not converge"):
        fit = bgp.regress(f"logit ~ {TERMS}", DATA, family="binomial")
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()


def test_collinear_and_badly_scaled_columns():
    frame = DATA.assign(t=DATA.year - 2010, tiny=DATA.x * 1e-170, twice=2 * DATA.x + 1)
    expected = theirs("logit ~ x + t + I(t**2) + I(t**3)", frame, "logit")
    fit = bgp.regress("logit ~ tiny + year + I(year**2) + I(year**3)", frame, family="binomial")
    np.testing.assert_allclose(fit.coef[[0, 3]], expected.params.iloc[[1, 4]] * [1e170, 1], 1e-6)
    np.testing.assert_allclose(fit.std_error[[0, 3]], expected.bse.iloc[[1, 4]] * [1e170, 1], 1e-6)
    with pytest.warns(bgp.BGPWarning, match="collinear: the intercept, 'x', 'twice'"):
        fit = bgp.regress("logit ~ x + twice + z", frame, family="binomial")
    expected = theirs("logit ~ x + z", frame, "logit")
    assert (fit.coef[2], fit.std_error[2]) == pytest.approx((expected.params.z, expected.bse.z))
    np.testing.assert_allclose(fit.predict(frame), expected.fittedvalues, 1e-7)


@pytest.mark.parametrize("kind", ["logit", "gamma"])
def test_wide_designs_sketch_their_hessians(kind, tmp_path, client, monkeypatch):
    small_glm_samples(monkeypatch, 4096)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2**16, 50))
    eta = X @ rng.normal(size=50) / 10
    y = rng.gamma(2, np.exp(eta)) if kind == "gamma" else 1.0 * (rng.logistic(size=len(X)) < eta)
    data = {"X": save(tmp_path / "X", X, chunks=(1024, 50), compressors=None), "y": y}
    options = FAMILIES[kind][0] | {"accuracy": "statistical", "method": "progressive", "seed": 1}
    fit, exact = (
        bgp.regress("y ~ X", data, **options),
        bgp.regress("y ~ X", data, **FAMILIES[kind][0]),
    )
    expected = sm.GLM(y, sm.add_constant(X), FAMILIES[kind][1]).fit()
    np.testing.assert_allclose(exact.std_error, expected.bse[1:], 1e-6)
    assert (fit.plan.method, fit.std_error_is_estimate) == ("progressive", True)
    assert np.abs((fit.coef - expected.params[1:]) / expected.bse[1:]).max() < 0.1
    assert (np.abs(fit.coef - exact.coef) < stats.norm.isf(1e-6) * fit.sketch_error).all()
    np.testing.assert_allclose(fit.std_error, expected.bse[1:], 0.05)
    assert fit.deviance == pytest.approx(expected.deviance, abs=0.5)
    remote = bgp.regress("y ~ X", data, client=client, **options)
    np.testing.assert_allclose(remote.coef, fit.coef, 0, 1e-12)


@pytest.mark.parametrize("effects", [["firm"], ["firm", "year"], ["firm", "year", "shift"]])
def test_poisson_with_absorbed_effects(effects, tmp_path):
    frame = DATA.assign(y=DATA.poisson.where(DATA.firm % 9 != 4, 0) * 1000 ** (DATA.firm % 3))
    frame.loc[:2, ["firm", "y"]] = [[100, 3], [101, 0], [101, 0]]
    nonzero = frame[frame.groupby("firm").y.transform("sum") > 0]
    kept, source = without_singletons(nonzero, *effects), write_files(frame, tmp_path)
    formula = f"y ~ x + sector | {' + '.join(effects)}"
    dummies = f"y ~ x + sector + {' + '.join(f'C({each})' for each in effects)}"
    options = {"family": "poisson", "weights": "w", "offset": "log(z) / 4"}
    given = kept, "poisson", kept.w, np.log(kept.z) / 4
    fit, expected = bgp.regress(formula, source, **options), theirs(dummies, *given)
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)
    assert (fit.deviance, fit.log_likelihood) == pytest.approx((expected.deviance, expected.llf))
    assert (fit.n_rows, fit.n_singletons) == (len(kept), len(nonzero) - len(kept))
    assert fit.dropped == {"an absorbed level's outcomes are all zero": len(frame) - len(nonzero)}
    np.testing.assert_allclose(fit.predict(kept), expected.fittedvalues, 1e-6)
    groups = kept.index % 40
    expected = theirs(dummies, *given, cov_type="cluster", cov_kwds={"groups": groups})
    fit = bgp.regress(formula, frame.assign(g=frame.index % 40), cluster="g", **options)
    assert_agree(fit, expected.params, expected.cov_params(), 1e-6)


def test_poisson_effects_with_lost_terms_and_a_ridge():
    frame = DATA.assign(never=(DATA.poisson == 0) & (DATA.index % 7 == 0), size=DATA.firm * 1e6)
    expected = theirs("poisson ~ x + C(firm)", frame[~frame.never], "poisson")
    with pytest.warns(bgp.BGPWarning) as caught:
        fit = bgp.regress("poisson ~ x + never + size | firm", frame, family="poisson")
    said = " ".join(str(each.message) for each in caught)
    assert "are NaN: 'size'" in said
    assert "no finite estimate, and are NaN: 'never'" in said
    assert fit.coef.tolist() == pytest.approx([expected.params.x, math.nan, math.nan], nan_ok=True)
    fit = bgp.regress("poisson ~ x + never | firm", frame, family="poisson", ridge=5)
    left = frame.poisson - fit.predict(frame)
    np.testing.assert_allclose(left @ frame[["x", "never"]].astype(float), 5 * fit.coef, 1e-6)
    np.testing.assert_allclose(left.groupby(frame.firm).sum(), 0, 0, 1e-8)


def test_the_command_on_a_cluster(tmp_path, client):
    source, flags = write_files(DATA, tmp_path), "--family tweedie --power 1.4 --offset w --json"
    address = "--scheduler", client.scheduler.address
    done = bgp_dask("regress", "tweedie ~ x + sector", source, *flags.split(), *address)
    expected, found = (
        theirs("tweedie ~ x + sector", DATA, "tweedie", None, DATA.w),
        json.loads(done.stdout),
    )
    np.testing.assert_allclose(found["coef"], expected.params[found["feature_names"]], 1e-7)
    assert found["deviance"] == pytest.approx(expected.deviance)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("poisson ~ x", {"family": "binomial"}, r"poisson is \d+ at row \d+.*from 0 to 1"),
        ("tweedie ~ x", {"family": "gamma"}, r"is 0 at row \d+.*positive"),
        ("x ~ z + sector", {"family": "poisson"}, r"x is -.* at row \d+"),
        ("sector ~ x", {"family": "binomial"}, "two labels.*'farm', 'mill', 'shop'"),
        ("sector ~ x", {"family": "poisson"}, "is text"),
        ("sector ~ x", {}, 'is text.*family="binomial"'),
        ("logit ~ x", {"link": "logit"}, 'family="binomial"'),
        ("poisson ~ x", {"link": "log"}, 'family="poisson"'),
        ("logit ~ x", {"cov": "cluster"}, "cluster="),
        ("logit ~ x", {"family": "binomial", "where": "logit == 1"}, "1 in every kept row"),
        ("logit ~ x | firm", {"family": "binomial"}, r"C\(firm\)"),
        ("I(0 * z) ~ x | firm", {"family": "poisson"}, "all zero"),
        ("logit ~ x", {"family": "binomial", "link": "log"}, "logit or probit"),
        ("gamma ~ x", {"family": "gamma", "power": 1.5}, "power belongs"),
        ("gamma ~ x", {"family": "tweedie", "power": 2.5}, "power"),
        ("gamma ~ x", {"family": "logit"}, 'family="binomial"'),
        ("poisson ~ x", {"family": "poisson", "offset": "exposure"}, "no column 'exposure'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bgp.BGPError, match=message):
        bgp.regress(formula, DATA, **options)
