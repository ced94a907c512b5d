"""Exact fits of narrow Parquet and CSV, beside the sums that a query engine would be asked for."""

import itertools
from functools import partial
from typing import Any

import dask
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import bgp_dask as bgp

from .contest import fastest
from .harness import CORES, race, table

_ROWS, _GROUP_ROWS = 10**7, 10**6
_NUMBERS = [f"x{j}" for j in range(8)]
_PAIRS = list(itertools.combinations_with_replacement([*_NUMBERS, "y"], 2))


def run(folder: str) -> str:
    parquet, csv = write(folder)
    polars = {
        "products": polars_sums,
        "dot": partial(polars_sums, product=lambda a, b: a.dot(b)),
    }
    parses = {
        "whole file": lambda path: len(pyarrow.csv.read_csv(path)),
        "streamed": lambda path: sum(map(len, pyarrow.csv.open_csv(path))),
    }
    on_parquet = {
        "polars, streaming sums of products": fastest(polars, parquet)[1],
        "DuckDB, sums of products": duckdb_sums,
        "**8 numbers**": fit,
        "**8 numbers and 50 levels of text**": partial(fit, features=[*_NUMBERS, "shop"]),
    }
    on_csv = {"one parse by pyarrow": fastest(parses, csv)[1], "**8 numbers**": fit}
    rows = []
    for name, path, jobs in (
        ("Parquet, 10⁷ rows", parquet, on_parquet),
        ("CSV, 4 × 10⁶ rows", csv, on_csv),
    ):
        entrants = {job: partial(function, path) for job, function in jobs.items()}
        race(entrants, 1)
        timings = race(entrants, 7)
        peer = next(iter(timings.values())).median
        rows += [
            [name, job, getattr(t.result, "passes", 1), t, f"{t.median / peer:.2f}"]
            for job, t in timings.items()
        ]
    return table(["data", "job", "reads", "seconds: median (range)", "÷ the first job"], rows)


def write(folder: str) -> tuple[str, str]:
    rng, parquet, csv = np.random.default_rng(0), f"{folder}/t.parquet", f"{folder}/t.csv"
    values, shops = rng.normal(size=(len(_NUMBERS), _ROWS)), rng.integers(50, size=_ROWS)
    y = values.sum(axis=0) + shops / 50 + rng.normal(size=_ROWS)
    numbers = pa.table(dict(zip(_NUMBERS, values, strict=True)) | {"y": y})
    text = pa.array([f"shop {i}" for i in range(50)]).take(shops)
    pq.write_table(numbers.append_column("shop", text), parquet, row_group_size=_GROUP_ROWS)
    pyarrow.csv.write_csv(numbers.slice(0, 4 * 10**6), csv)
    return parquet, csv


def fit(path: str, features: list[str] = _NUMBERS) -> bgp.Fit:
    with dask.config.set(num_workers=CORES):
        return bgp.lstsq(path, "y", features=features, intercept=True, accuracy="full")


def polars_sums(path: str, product: Any = lambda a, b: (a * b).sum()) -> Any:
    sums = [product(pl.col(a), pl.col(b)).alias(f"{a} {b}") for a, b in _PAIRS]
    query = pl.scan_parquet(path).select(*sums, pl.col(*_NUMBERS, "y").sum())
    return query.collect(engine="streaming")


def duckdb_sums(path: str) -> Any:
    sums = [f"sum({a} * {b})" for a, b in _PAIRS] + [f"sum({a})" for a in (*_NUMBERS, "y")]
    with duckdb.connect(config={"threads": CORES}) as connection:
        return connection.execute(
            f"select {', '.join(sums)} from read_parquet(?)", [path]
        ).fetchall()
