"""A logit on narrow Parquet with 50 levels, beside glum. Each runs in a process of its own."""

from functools import partial

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bgp_dask as bgp

from .harness import CORES, MIB, process_status, race_apart, table

_ROWS, _GROUP_ROWS = 10**7, 10**6
_NUMBERS = [f"x{j}" for j in range(8)]


def run(folder: str) -> str:
    path, trial = write(f"{folder}/t.parquet", _ROWS), write(f"{folder}/trial.parquet", 400_000)
    jobs = {
        "glum": by_glum,
        "**`regress`**": partial(by_us, "full"),
        '**`regress`, `"statistical"`**': partial(by_us, "statistical"),
    }
    timings = race_apart({name: (job, path) for name, job in jobs.items()}, trial)
    rival, exact, _ = timings.values()
    coef, std_error = exact.result["coef"], exact.result["se"]
    rows = [
        [
            name,
            timing,
            f"{rival.median / timing.median:.1f}",
            timing.result["reads"],
            f"{timing.result['peak'] / MIB:,.0f}",
            f"{np.abs((timing.result['coef'] - coef) / std_error).max():.1g}",
        ]
        for name, timing in timings.items()
    ]
    header = ["job", "seconds: median (range)", "times as fast as glum", "reads", "peak MiB"]
    return table([*header, "largest distance from our full fit, SE"], rows)


def by_us(accuracy: str, path: str) -> dict:
    formula = f"y ~ {' + '.join(_NUMBERS)} + shop"
    with dask.config.set(num_workers=CORES):
        fit = bgp.regress(formula, path, family="binomial", accuracy=accuracy, seed=1)
    peak = process_status("VmHWM")
    return {"coef": fit.coef, "se": fit.std_error, "reads": fit.passes, "peak": peak}


def by_glum(path: str) -> dict:
    """With the text read as a categorical, which it keeps as codes, and with no standard errors."""
    from glum import GeneralizedLinearRegressor  # here, so that our own process does not carry it

    frame = pq.read_table(path, read_dictionary=["shop"]).to_pandas(self_destruct=True)
    frame["shop"] = frame.shop.cat.reorder_categories(sorted(frame.shop.cat.categories))
    y = frame.pop("y")
    model = GeneralizedLinearRegressor(family="binomial", alpha=0, drop_first=True, copy_X=False)
    return {"coef": model.fit(frame, y).coef_, "reads": 1, "peak": process_status("VmHWM")}


def write(path: str, rows: int) -> str:
    rng = np.random.default_rng(0)
    values, shops = rng.normal(size=(len(_NUMBERS), rows)), rng.integers(50, size=rows)
    y = rng.logistic(size=rows) < values.sum(axis=0) / 3 + shops / 25 - 2
    text = pa.array([f"shop {i:02}" for i in range(50)]).take(shops)
    columns = dict(zip(_NUMBERS, values, strict=True)) | {"shop": text, "y": y * 1.0}
    pq.write_table(pa.table(columns), path, row_group_size=_GROUP_ROWS)
    return path
