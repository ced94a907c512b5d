"""Calls that promise an accuracy, and not digits: exact fits, formulas, GLMs, paths and scoring.

Each takes a folder that `write_lake` has filled, and returns what it saw. The number of reads, the
wording of messages and the way that the work is cut up are never part of that.
"""

import contextlib
import json
import warnings
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import zarr

import bgp_dask as bgp

from .cases import TABLE
from .data import arrays, panel, table
from .recordings import promised
from .running import answer, ended, printed, printed_json, submit

CASES = {}
EXACT = {"intercept": True, "method": "gram", "seed": 7}
# By the first word of a case's name. Iterations may stop anywhere within their stated accuracy.
_TOLERANCES = {
    "absorbed": 1e-7,
    "scoring": 1e-7,
    "collinear": 1e-6,
    "path": 1e-6,
    "glm": 1e-5,
    "command": 1e-5,
    "service": 1e-5,
}
_FIGURES = (
    "feature_names baselines coef std_error t_value intercept intercept_std_error n_rows n_dropped "
    "dropped n_singletons n_clusters rank residual_std r_squared r_squared_within deviance "
    "log_likelihood family link cov converged"
)


def closeness(name):
    """How far a case's numbers may move. The data is of order one, so one figure does for both."""
    tolerance = _TOLERANCES.get(name.split("_")[0], 1e-9)
    return {"tolerance": tolerance, "floor": tolerance}


def case(function):
    CASES[function.__name__] = function
    return function


def figures(fit):
    """The main entries of a fit's `to_dict()`, and one interval for its degrees of freedom."""
    whole = promised(fit if isinstance(fit, dict) else fit.to_dict())
    chosen = {name: whole[name] for name in _FIGURES.split() if name in whole}
    return chosen | {"conf_int": whole["conf_int"] and whole["conf_int"][:1]}


def labelled(frame):
    """A pandas frame or series, with its labels."""
    names = {"columns": list(frame.columns)} if frame.ndim == 2 else {}
    return names | {
        "index": frame.index.tolist(),
        "index names": list(frame.index.names),
        "values": frame.to_numpy(),
    }


def effects(fit):
    return {name: labelled(values) for name, values in fit.fixed_effects().items()}


@contextlib.contextmanager
def _warning():
    """Requires a warning of our category, whatever it says."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bgp.BGPWarning)
        yield
    assert any(issubclass(each.category, bgp.BGPWarning) for each in caught), "nothing warned"


def _is_refused(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except bgp.BGPError:
        return True
    return False


# Exact least squares.


def _lstsq_case(name, inputs, **options):
    CASES[name] = lambda lake: figures(bgp.lstsq(*inputs(lake), **EXACT | options))


_lstsq_case("gram_no_intercept", lambda _: arrays(), intercept=False)
_lstsq_case("gram_float32", lambda _: [each.astype("f4") for each in arrays()])
_lstsq_case("gram_zarr", lambda lake: (lake / "numbers.zarr", "y"), features=["d", "a", 1])
_lstsq_case("gram_dask", lambda _: [da.from_array(each, chunks=7001) for each in arrays()])
_lstsq_case("gram_parquet", lambda lake: (lake / "hive", "y"), categorical=["year"], **TABLE)
_lstsq_case("gram_csv_hc1", lambda lake: (lake / "table.csv", "y"), cov="HC1", **TABLE)
_lstsq_case("gram_hc0", lambda _: arrays(), cov="HC0")
_lstsq_case("gram_ridge", lambda _: (table(), "y"), ridge=50.0, **TABLE)
_lstsq_case("gram_two_targets", lambda _: (table(), ["y", "z"]), cov="HC1", **TABLE)
_lstsq_case("auto_full", lambda _: arrays(), method=None, accuracy="full")


def _members(fit, rows):
    """What the methods of a fit of one target give."""
    return {
        "to_dict": promised(fit.to_dict()),
        "table": labelled(fit.table()),
        "covariance": labelled(fit.covariance()),
        "conf_int": fit.conf_int(0.9),
        "contrast": fit.contrast({fit.feature_names[0]: 1, fit.feature_names[-1]: -2}).value,
        "predict": fit.predict(rows),
        "fixed_effects": effects(fit),
        "types": [type(each).__name__ for each in (fit.coef, fit.summary(), fit._repr_html_())],
    }


@case
def gram_members(lake):
    return _members(bgp.lstsq(*arrays(), **EXACT), arrays(4, 9)[0])


@case
def qr_for_extreme_values(lake):
    """The squares of these overflow or vanish. Scaling by a power of two loses nothing."""
    (A, b), found = arrays(3000), {}
    for name, scale in {"huge": 2.0**520, "tiny": 2.0**-520}.items():
        fit = bgp.lstsq(A * scale, b, **EXACT)
        found[name] = [fit.coef * scale, fit.t_value, fit.intercept, fit.rank]
    return found


@case
def collinear_nearly(lake):
    """The condition number is about 10⁷, so the normal equations would keep two digits."""
    A, b = arrays(3000)
    A[:, 1] = A[:, 0] + A[:, 1] / 2**22
    fit = bgp.lstsq(A, b, accuracy="full", **EXACT)
    return [fit.coef, fit.std_error, fit.rank, fit.converged]


@case
def collinear_exactly(lake):
    A, b = arrays(3000)
    with _warning():
        return figures(bgp.lstsq(np.c_[A, 2 * A[:, 0]], b, **EXACT))


@case
def progressive(lake):
    A, b = arrays(2**17)
    design = np.c_[np.ones(len(A)), A]
    exact, (squares,), *_ = np.linalg.lstsq(design, b)
    errors = np.sqrt(squares / (len(A) - 5) * np.diag(np.linalg.inv(design.T @ design)))
    found = {}
    for accuracy, limit in {"sketch": 1.0, "statistical": 0.1, "full": 1e-8}.items():
        fit = bgp.lstsq(A, b, **EXACT | {"method": "progressive", "accuracy": accuracy})
        distances = abs(np.r_[fit.intercept, fit.coef] - exact) / errors
        found[accuracy] = {
            "is within its limit": distances.max() < limit,
            "has about the right errors": np.allclose(fit.std_error, errors[1:], rtol=0.2, atol=0),
            "is within its error bars": all(
                distances[1:] < 5 * fit.sketch_error / errors[1:] + 1e-8
            ),
            "facts": [fit.n_rows, fit.rank, fit.accuracy, fit.converged],
        }
        found[accuracy] |= {"method": fit.plan.method} if accuracy != "full" else {}
    return found


@case
def gram_sketches(lake):
    first = bgp.sketch(table(), ["y", "z"], **EXACT | TABLE)
    second = bgp.sketch(table(900, 2, ("Oslo", "Accra")), ["y", "z"], **EXACT | TABLE | {"seed": 8})
    return {
        "sketch": promised(first.to_dict()),
        "subset": figures(first.solve(["city", "x"], ridge=30.0)),
        "appended": figures(first.append(table(40, 3)).solve()),
        "merged": figures(bgp.merge([first, second]).solve()),
    }


@case
def gram_estimator(lake):
    make = partial(bgp.SketchedLinearRegression, accuracy="full", random_state=7)
    (A, b), new = arrays(3000), arrays(50, 9)
    models = {
        "fit": make(alpha=90.0).fit(A, b, sample_weight=np.arange(len(b)) % 3),
        "partial_fit": make().partial_fit(A, b).partial_fit(*arrays(700, 1)),
        "fit, partial_fit": make().fit(A, b).partial_fit(*arrays(700, 1)),
    }
    return {
        name: [model.coef_, model.intercept_, model.predict(new[0][:3]), model.score(*new)]
        for name, model in models.items()
    }


# Formulas.


def _fitted(formula, data=None, **options):
    return bgp.regress(formula, panel() if data is None else data, seed=7, **options)


def _regress_case(name, formula, source=None, **options):
    def run(lake):
        fit = _fitted(formula, source and lake / source, **options)
        return figures(fit) | {"predict": fit.predict(panel()[10:13])}

    CASES[name] = run


for _name, _formula in {
    "categories": "y ~ x + sector + C(year) + union",
    "baseline": "y ~ C(sector, contr.treatment('mill')) + x",
    "no_intercept": "y ~ sector + x - 1",
    "interactions": "y ~ x * sector + union:z",
    "two_categories": "y ~ sector * C(shift)",
    "nesting": "y ~ sector / x",
    "powers_of_sums": "y ~ (x + z + w)**2 - x:w",
    "arithmetic": "log(amount) ~ I(x**2) + {z / w} + I(firm % 3 == 0) + I(firm // 7) + `odd name`",
    "functions": "y ~ np.log(z) + sqrt(w) + abs(x) + clip(x, -1, 1) + where(x > 0, z, 0) + tanh(z)",
    "times": "y ~ month(day) + day.dt.dayofweek + C(quarter(day)) + hour(day) + dayofyear(day)",
    "center_and_scale": "y ~ center(x) * scale(z) + Q('odd name')",
    "poly": "y ~ poly(x, 3) + poly(z, 2, raw=True)",
    "splines": "y ~ bs(x, df=5) + bs(z, knots=[4], degree=2)",
    "missing": "y ~ gappy + region",
}.items():
    _regress_case(f"formula_{_name}", _formula)

_regress_case("formula_weights", "y ~ x + sector", weights="some")
_regress_case("formula_weights_and_offset", "y ~ x + sector", weights="1 / w", offset="2 * log(z)")
_regress_case("formula_ridge", "y ~ x + z + sector", ridge=40.0, weights="w")
_regress_case("formula_parquet", "y ~ x + C(year)", "panel", where="year > 2019", cluster="firm")
_regress_case("formula_csv", "y ~ scale(gappy) + sector + month(day)", "panel.csv", cov="HC1")
_regress_case("errors_hc0", "y ~ x + sector", cov="HC0")
_regress_case("errors_hc1", "y ~ x + sector", cov="HC1", weights="w")
_regress_case("errors_one_way", "y ~ x + sector", cluster="firm", weights="some")
_regress_case("errors_two_way", "y ~ x + z", cluster=["firm", "state"])
_regress_case("errors_combination", "y ~ x + z", cluster="sector^year")
_regress_case("absorbed_text", "y ~ x + log(z) + sector | state", cov="HC0")
_regress_case("absorbed_nested_in_clusters", "y ~ x + z | firm + year", cluster="firm", weights="w")
_regress_case("absorbed_two_way", "y ~ x + z | firm + year", cluster=["firm", "state"])
_regress_case("absorbed_three", "y ~ x + z | firm + year + state", cov="HC1")
_regress_case("absorbed_combination", "y ~ x * union | firm + sector^year", offset="z")
_regress_case("absorbed_ridge", "y ~ x + z | firm + year", ridge=40.0)
_regress_case("absorbed_parquet", "y ~ gappy | firm + year", "panel", where="sector != 'farm'")
_regress_case("glm_probit", "union ~ x + sector", family="binomial", link="probit", cov="HC0")
_regress_case("glm_labels", "answer ~ x + z", family="binomial", cluster=["firm", "state"])
_regress_case("glm_shares", "share ~ x + sector", family="binomial", weights="trials")
_regress_case("glm_logit_ridge", "I(y > 2) ~ x + sector", family="binomial", ridge=5.0)
_regress_case("glm_poisson", "count ~ x + sector", family="poisson", offset="log(w)")
_regress_case("glm_poisson_csv", "count ~ gappy", "panel.csv", family="poisson", cov="HC1")
_regress_case("glm_gamma", "amount ~ x + sector", family="gamma", weights="w")
_regress_case("glm_gamma_clusters", "amount ~ x + sector", family="gamma", cluster="firm")
_regress_case("glm_tweedie", "I(count * amount) ~ x + sector", family="tweedie")
_regress_case("glm_tweedie_power", "I(count * amount) ~ x", family="tweedie", power=1.2, cov="HC1")
_regress_case("glm_absorbed", "count ~ x + z | state", family="poisson", weights="w")


def _members_case(name, formula, **options):
    CASES[name] = lambda _: _members(_fitted(formula, **options), panel()[10:13])


_members_case("formula_members", "y ~ gappy + sector", where="z > 2", weights="w", cluster="firm")
_members_case("absorbed_members_one", "y ~ x + z | state")
_members_case("absorbed_members_two", "y ~ x + z | firm + sector^shift", cluster="state")
_members_case("glm_members_logit", "answer ~ x + sector", family="binomial")
_members_case(
    "glm_members_absorbed",
    "count ~ x + z | firm + year",
    family="poisson",
    offset="log(w)",
    cluster="firm",
)


@case
def formula_dot_and_arrays(lake):
    rows = panel()
    mapping = {"X": rows[["x", "z"]].to_numpy(), "w": rows.w.to_numpy(), "y": rows.y.to_numpy()}
    return {
        "dot": figures(_fitted("y ~ .", rows[["x", "w", "y", "sector"]], weights="w")),
        "arrays": figures(_fitted("y ~ X + log(w)", mapping)),
    }


@case
def formula_filters(lake):
    filters = [
        "year >= 2020 and sector == 'mill'",
        "sector = 'farm' or not union",
        "0 < x <= 1 | sector <> 'shop'",
        "state in ('s01', 's05') or firm not in (1, 2, 3)",
        "year between 2019 and 2021 & ~(firm between 3 and 9)",
        "gappy > 0",
        "not gappy > 0",
        "region is not null and not isnull(gappy)",
        "gappy is null or sector < 'mill'",
        "day >= '2024-03-01' and day < '2024-09-30 09:30-05:00'",
        "month(day) > 6 and log(z) > 1",
    ]
    fits = {where: _fitted("y ~ x", where=where) for where in filters}
    return {where: [fit.n_rows, fit.n_dropped, *fit.coef] for where, fit in fits.items()}


@case
def formula_rows_left_out(lake):
    with _warning():
        fit = _fitted("y ~ log(count) + gappy")
    return figures(fit) | {"refused": _is_refused(_fitted, "y ~ gappy", missing="raise")}


@case
def absorbed_singletons(lake):
    """Dropping the rows of the lone firms leaves another row alone in its year."""
    rows = panel()
    rows.loc[:2, "firm"] = [100, 101, 102]
    rows.loc[2:3, "year"] = 1999
    fit = partial(_fitted, "y ~ x + z | firm + year", rows)
    return {
        "drop": figures(fit()),
        "keep": figures(fit(singletons="keep")),
        "keep, clustered": figures(fit(singletons="keep", cluster="firm")),
    }


@case
def absorbed_term_that_the_effects_explain(lake):
    with _warning():
        fit = _fitted("y ~ x + I(firm % 2) | firm")
    return [fit.feature_names, fit.coef, fit.std_error]


@case
def glm_absorbed_level_of_zeros(lake):
    rows = panel()
    rows.loc[rows.firm == 3, "count"] = 0
    rows.loc[0, "firm"], rows.loc[0, "count"] = 100, 2
    with warnings.catch_warnings(action="ignore", category=bgp.BGPWarning):
        return figures(_fitted("count ~ x | firm + year + sector", rows, family="poisson"))


@case
def glm_separated(lake):
    rows = panel()
    rows.loc[rows.sector == "shop", "union"] = False
    with _warning():
        fit = _fitted("union ~ x + sector", rows, family="binomial")
    return [fit.feature_names, fit.coef, fit.intercept, fit.converged]


@case
def glm_beyond_the_first_sample(lake):
    fit = partial(_fitted, "union ~ x + sector", panel(100_000), family="binomial")
    full, rough = fit(), fit(accuracy="statistical")
    return figures(full) | {"is close": all(abs(rough.coef - full.coef) < full.std_error / 10)}


# Penalty paths.

_WIDE = "y ~ x + z + w + sector + union"
_ALPHAS = [1.0, 0.2, 0.05, 0.001]


def _path_figures(path):
    """A long path is thinned. The entries that remain depend on all of the folds."""
    step = 1 if len(path["alphas"]) < 10 else 33
    thinned = ("alphas", "coefs", "intercepts", "cv_error", "fold_errors")
    return (
        promised(path)
        | {name: path[name][::step] for name in thinned}
        | {"length": len(path["alphas"]), "best": figures(path["best"])}
    )


def _path_case(name, formula=_WIDE, source=None, **options):
    def run(lake):
        path = bgp.penalty_path(formula, lake / source if source else panel(), seed=7, **options)
        return _path_figures(path.to_dict())

    CASES[f"path_{name}"] = run


_path_case("defaults")
_path_case("ridge", l1_ratio=0.0, folds=3)
_path_case("elastic_net", l1_ratio=0.5, alphas=_ALPHAS, standardize=False, weights="w", folds=3)
_path_case("labelled_folds", alphas=_ALPHAS, folds="shift")
_path_case("computed_folds", "y ~ x * sector", alphas=_ALPHAS, folds="I(firm % 3)")
_path_case("csv", "y ~ gappy + sector", "panel.csv", alphas=_ALPHAS, where="z > 3", folds=3)


@case
def path_members(lake):
    path = bgp.penalty_path(_WIDE, panel(), alphas=_ALPHAS[:3], folds=2, seed=2**70)
    names = "alphas coefs intercepts feature_names fold_errors cv_error folds alpha seed"
    return {name: getattr(path, name) for name in names.split()} | {
        "fold_rows": list(path.fold_rows.items()),
        "types": [type(each).__name__ for each in (path.coefs, path.best, path.summary())],
        "best": promised(path.best.to_dict()),
        "predict": path.best.predict(panel()[10:13]),
        "has no errors": [_is_refused(path.best.conf_int), _is_refused(path.best.covariance)],
    }


# Scoring.

_SCORED = "y ~ gappy + log(z) + sector | firm"


def written(out):
    """What other programs find in an output. Every 97th row stands for the order of them all."""
    if out.suffix == ".zarr":
        group = zarr.open_group(out, mode="r")
        note = group.attrs["bgp_dask"]
        columns = {name: group[name][:] for name in sorted(group.array_keys())}
        types = {name: values.dtype.kind for name, values in columns.items()}
    else:
        note = json.loads(pq.read_schema(out / "schema.parquet").metadata[b"bgp_dask"])
        whole = pq.read_table(out)
        columns = {name: whole[name].to_pylist() for name in whole.column_names}
        types = {each.name: str(each.type).removeprefix("large_") for each in whole.schema}
        assert (out / "part-000000.parquet").exists()
    counts = promised({name: note[name] for name in ("n_rows", "n_null", "null_causes")})
    rows = {name: [*values[:5], *values[5::97]] for name, values in columns.items()}
    return {"names": list(columns), "types": types, "counts": counts, "rows": rows}


def _with_rows_that_cannot_be_scored():
    rows = panel()
    rows.loc[0, "sector"], rows.loc[1, "firm"], rows.loc[2, "z"] = "port", 100, 0.0
    return rows


def _scoring_case(suffix):
    def run(lake):
        out, rows = lake / f"scores.{suffix}", _with_rows_that_cannot_be_scored()
        with _warning():
            done = _fitted(_SCORED).predict(rows, out=out, keep=["id", "state", "union"])
        again = _is_refused(_fitted(_SCORED).predict, panel(), out=out)
        return {"returned": promised(done), "written": written(out), "is not replaced": again}

    CASES[f"scoring_{suffix}"] = run


_scoring_case("parquet")
_scoring_case("zarr")


@case
def scoring_without_out(lake):
    fit, rows = _fitted(_SCORED, where="year > 2018"), _with_rows_that_cannot_be_scored()
    lazy = fit.predict(lake / "panel")
    with _warning():
        gaps = fit.predict(rows[1:8])
    return {
        "types": [isinstance(lazy, da.Array), type(gaps).__name__],
        "lazy": lazy.compute()[::97],
        "gaps": gaps,
        "refuses an unseen category": _is_refused(fit.predict, rows[:1]),
        "refuses an absent column": _is_refused(fit.predict, rows[3:].drop(columns="z")),
    }


@case
def scoring_two_targets(lake):
    fit = bgp.lstsq(panel(), ["y", "z"], features=["x", "sector"], **EXACT)
    done = fit.predict(lake / "panel", lake / "two.parquet", "year")
    return {"returned": promised(done), "written": written(lake / "two.parquet")}


@case
def scoring_keeps_times(lake):
    _fitted("y ~ x").predict(panel()[:3], out=lake / "times.parquet", keep="day")
    return [str(each) for each in pd.read_parquet(lake / "times.parquet").day]


# Commands. Each process takes a second or two, so each is given many flags.


@case
def command_regress_and_predict(lake):
    fit = printed_json(
        "regress count~x+sector|firm+year panel --family poisson --offset log(w) --where z>2 "
        "--weights trials --cluster firm --cluster state --singletons keep --seed 7 "
        "--save counts.fit --report counts.html",
        lake,
    )
    done = printed_json("predict counts.fit panel.csv --out counts.parquet --keep id,state", lake)
    return {
        "regress": promised(fit),
        "info is the same": printed_json("info counts.fit", lake) == fit,
        "report": "sector[T.mill]" in (lake / "counts.html").read_text(encoding="utf-8"),
        "predict": promised(done),
        "written": written(lake / "counts.parquet"),
    }


@case
def command_path(lake):
    line = "path y~x+z+sector panel.csv --l1-ratio 0.5 --folds shift --seed 7 --save best.fit"
    path = printed_json(line, lake)
    return _path_figures(path) | {"saved": bgp.open_fit(lake / "best.fit").coef}


@case
def command_fit_exactly(lake):
    line = "fit numbers.zarr --target y --accuracy full --cov HC1 --seed 7 --save exact.fit"
    assert printed(line, lake)
    return figures(bgp.open_fit(lake / "exact.fit"))


# The service.

_REGRESS = {"kind": "regress", "formula": "y ~ x + sector | firm", "source": "panel", "seed": 7}
# The sample of job records holds these too, by their idempotency keys, as a killed service would.
UNFINISHED_JOBS = {"unfinished": _REGRESS | {"where": "year > 2018", "cluster": ["firm", "state"]}}


def service_answers(http, lake):
    def results(**requests):
        ids = {name: submit(http, request) for name, request in requests.items()}
        jobs = {name: ended(http, id) for name, id in ids.items()}
        assert all(job["state"] == "succeeded" for job in jobs.values()), jobs
        return {name: job["result"] for name, job in jobs.items()}

    logit = {"formula": "answer ~ x + sector", "family": "binomial", "save": "served/logit.fit"}
    exact = {"source": "numbers.zarr", "target": "y", "seed": 7}
    found = results(
        logit=_REGRESS | logit | {"cov": "HC1", "weights": "w"},
        path=_REGRESS | {"kind": "path", "formula": _WIDE, "alphas": _ALPHAS, "folds": 3},
        fit=exact | {"kind": "fit", "accuracy": "full"},
        sketch=exact | {"kind": "sketch", "method": "gram", "out": "served/exact.sketch"},
    )
    scoring = {"fit": logit["save"], "source": "panel", "out": "served/scores.zarr", "keep": ["id"]}
    found |= results(predict=scoring | {"kind": "predict"})
    solve = {"sketch": "served/exact.sketch", "features": ["a", "d"], "save": "served/solved.fit"}
    solved = answer(http.post("/v1/sketches/solve", json=solve))["result"]
    resumed = ended(http, submit(http, UNFINISHED_JOBS["unfinished"], "unfinished"))
    return promised(found) | {
        "fit": figures(found["fit"]),
        "path": _path_figures(found["path"]),
        "written": written(lake / scoring["out"]),
        "solve": figures(solved),
        "saved": bgp.open_fit(lake / solve["save"]).coef,
        "unfinished": figures(resumed["result"]),
    }
