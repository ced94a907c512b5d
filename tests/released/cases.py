"""Seeded calls. Each takes a folder that `write_lake` has filled, and returns what it saw.

A call that refines names its method, since the default method may depend on the accuracy.
"""

from functools import partial

import dask.array as da
import numpy as np

import bgp_dask as bgp

from .data import arrays, numbers, table, write_zarr
from .running import answer, ended, printed, printed_json, submit

METHODS = ("butterfly", "streaming")
SMALL = {"intercept": True, "sketch_rows": 256, "seed": 7}
TABLE = {"features": ["x", "city", "day", "open", "year"], "weights": "w", "missing": "drop"}
CASES = {}


def closeness(name):
    """How far a case's numbers may move, which is by rounding alone."""
    return {"tolerance": 1e-6 if name.startswith("float32") else 1e-9}


def case(function):
    CASES[function.__name__] = function
    return function


def for_both_methods(function):
    for method in METHODS:
        CASES[f"{function.__name__}-{method}"] = partial(function, method=method)
    return function


def _by(method):
    """With only one segment, streaming would be the same operator as the butterfly."""
    return SMALL | {"method": method, "pool_size": 4 if method == "streaming" else None}


def _fit_case(name, inputs, **options):
    def fit(lake, method):
        return bgp.lstsq(*inputs(lake), **_by(method) | options).to_dict()

    fit.__name__ = name
    for_both_methods(fit)


_fit_case("float64", lambda _: arrays())
_fit_case("float32", lambda _: [each.astype("f4") for each in arrays()])
_fit_case("zarr", lambda lake: (lake / "numbers.zarr", "y"), features=["d", "a", 1])
_fit_case("dask", lambda _: [da.from_array(each, chunks=7001) for each in arrays()], seed=2**70)
_fit_case("many_blocks", lambda _: arrays(600_000), pool_size=None)
_fit_case("pandas", lambda _: (table(), "y"), **TABLE)
_fit_case("parquet", lambda lake: (lake / "hive", "y"), categorical=["year"], **TABLE)
_fit_case("csv", lambda lake: (lake / "table.csv", "y"), **TABLE)
_fit_case("two_targets", lambda _: (table(), ["y", "z"]), **TABLE)
_fit_case("ridge", lambda _: arrays(), ridge=5000.0)
_fit_case("eps", lambda _: arrays(80_000), sketch_rows=None, pool_size=None, eps=0.4, delta=0.1)
_fit_case("pool_size", lambda _: arrays(), pool_size=512, intercept=False)
_fit_case("theorem", lambda _: arrays(), pool_size=None, rule="theorem", constants=(0.01, 1.0))
_fit_case("hc0", lambda _: arrays(), cov="HC0")
_fit_case("hc1", lambda _: (table(), "y"), cov="HC1", **TABLE)
_fit_case("statistical", lambda _: arrays(), accuracy="statistical")
_fit_case("full", lambda _: arrays(), accuracy="full")
_fit_case("full_ridge", lambda _: (table(), "y"), accuracy="full", ridge=50.0, **TABLE)
_fit_case("short", lambda _: arrays(300), sketch_rows=None, pool_size=None)


@case
def lstsq_defaults(lake):
    return bgp.lstsq(*arrays(), seed=0).to_dict()


@case
def sketch_defaults(lake):
    return held(bgp.sketch(*arrays(), seed=0))


@case
def plans(lake):
    options = [{"method": "streaming"}, {"eps": 0.3, "targets": 3}, {"rule": "theorem"}]
    shapes = [(4096, 3), (50_000, 20), (10**9, 200)]
    found = [bgp.plan(*shape) for shape in shapes] + [bgp.plan(10**8, 30, **o) for o in options]
    return [each.to_dict() for each in found]


@case
def fit_attributes_and_methods(lake):
    fit = bgp.lstsq(table(), "y", **SMALL | TABLE)
    names = "coef sketch_error std_error t_value p_value intercept bound r_squared passes baselines"
    contrast = fit.contrast({"x": 1, "open": -2})
    return {name: getattr(fit, name) for name in names.split()} | {
        "types": [type(fit.coef).__name__, str(fit.coef.dtype), type(fit.feature_names).__name__],
        "interval": fit.interval(0.9),
        "simultaneous": fit.interval(simultaneous=True),
        "conf_int": fit.conf_int(0.99),
        "contrast": [contrast.value, contrast.sketch_error, *contrast],
        "predict": fit.predict(table(8, 2)),
        "lazy predict": fit.predict(lake / "hive")[2998:3002].compute(),
    }


def held(sketch):
    return {"sketch": sketch.to_dict(), "fit": sketch.solve().to_dict()}


@for_both_methods
def sketch_and_solve(lake, method):
    sketch = bgp.sketch(lake / "hive", ["y", "z"], **_by(method) | TABLE)
    return held(sketch) | {"subset": sketch.solve(["city", "x"], ridge=30.0).to_dict()}


@for_both_methods
def append(lake, method):
    sketch = bgp.sketch(table(), "y", **_by(method) | TABLE)
    return held(sketch.append(table(900, 2, ("Oslo", "Accra"))).append(table(40, 3)))


@for_both_methods
def merge(lake, method):
    first = bgp.sketch(*arrays(), **_by(method))
    second = bgp.sketch(*arrays(5000, 1), method=method, intercept=True, sketch_rows=64, seed=8)
    return held(bgp.merge([first, second]))


@for_both_methods
def apply_sketch(lake, method):
    A, b = arrays(1000)
    plan = bgp.plan(1000, 4, sketch_rows=16, pool_size=_by(method)["pool_size"], method=method)
    return {
        "matrix": bgp.apply_sketch(A, plan, seed=7).compute(),
        "vector, default seed": bgp.apply_sketch(b, plan).compute(),
    }


def _learnt(model):
    A, b = arrays(50, 9)
    names = ("coef_", "intercept_", "rank_", "n_features_in_")
    return {name: getattr(model, name) for name in names} | {
        "result_": model.result_.to_dict(),
        "predict": model.predict(A[:3]),
        "score": model.score(A, b),
    }


@case
def estimator_defaults(lake):
    return _learnt(bgp.SketchedLinearRegression(random_state=0).fit(*arrays()))


@for_both_methods
def estimator(lake, method):
    make = partial(bgp.SketchedLinearRegression, sketch_rows=256, method=method, random_state=7)
    A, b = arrays(80_000)
    return {
        "fit": _learnt(make(alpha=900.0).fit(A, b, sample_weight=np.arange(len(b)) % 3)),
        "refined": _learnt(make(accuracy="full", fit_intercept=False).fit(A, b)),
        "partial_fit": _learnt(make().partial_fit(A, b).partial_fit(*arrays(700, 1))),
        "fit, partial_fit": _learnt(make().fit(A, b).partial_fit(*arrays(700, 1))),
    }


@case
def command_fit_defaults(lake):
    return printed_json("fit numbers.zarr --target y --seed 7", lake)


@case
def command_fit_table(lake):
    return printed_json(
        "fit table.csv --target y --target z --features x,city,day,year --categorical year "
        "--weights w --missing drop --method streaming --sketch-rows 256 --accuracy statistical "
        "--cov HC1 --seed 7",
        lake,
    )


@case
def command_plan(lake):
    return printed_json("plan --rows 1e9 --columns 200")


@case
def commands_on_sketches(lake):
    source, flags = lake / "growing.zarr", "--target y --sketch-rows 128 --seed 7"
    write_zarr(source, numbers(9000, 3))
    seen = {"sketch": printed_json(f"sketch growing.zarr {flags} --out one.sketch", lake)}
    write_zarr(source, numbers(9500, 3))
    seen["update"] = printed_json("update one.sketch", lake)
    options = SMALL | {"method": "streaming", "seed": 8}
    bgp.sketch(lake / "numbers.zarr", "y", out=lake / "two.sketch", **options)
    seen["merge"] = printed_json("merge one.sketch two.sketch --out both.sketch", lake)
    seen["info"] = printed_json("info both.sketch", lake)
    seen["solve"] = printed_json("solve both.sketch --features a,b,d --ridge 20", lake)
    return seen


@case
def command_ingest(lake):
    printed("ingest table.csv --out ingested.zarr --categorical year", lake)
    return bgp.lstsq(lake / "ingested.zarr", "y", **SMALL | TABLE).to_dict()


def service_answers(http, lake):
    fit = {"kind": "fit", "source": "numbers.zarr", "target": "y", "seed": 7}
    sketch = fit | TABLE | {"kind": "sketch", "source": "hive", "out": "served/table.sketch"}
    ids = [submit(http, fit), submit(http, sketch | {"method": "streaming", "sketch_rows": 32})]
    jobs = [ended(http, id) for id in ids]
    solve = {"sketch": sketch["out"], "features": ["x", "city"], "ridge": 2.0}
    return {
        "jobs": [
            {k: job[k] for k in ("kind", "state", "request", "result", "error")} for job in jobs
        ],
        "plan": answer(http.post("/v1/plan", json=fit)),
        "solve": answer(http.post("/v1/sketches/solve", json=solve)),
        "sketches": answer(http.get("/v1/sketches", params={"under": "served"})),
        "health": answer(http.get("/healthz")),
    }
