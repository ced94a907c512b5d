"""Streaming from tables: the time beside a bare read, and the memory at ten times the rows."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset
import pyarrow.parquet as pq
import zarr

import bgp_dask as bgp

from .harness import CORES, MIB, figures, race, table

M, BAND = 2**13, 2**17
_PEAK = """
import re, sys
from benchmarks.sources import fit
fit(sys.argv[1])
print(re.findall(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[0])
"""


def fit(path: str) -> bgp.Fit:
    with dask.config.set(num_workers=CORES):
        return bgp.lstsq(path, "y", intercept=True, method="streaming", sketch_rows=M, seed=1)


def _band(numbers: int, levels: int = 0) -> pa.Table:
    """Files repeat one band of rows, as drawing them all would outlast the benchmark."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(numbers, BAND))
    columns = {f"x{j}": column for j, column in enumerate(values)}
    if levels:
        columns["shop"] = np.char.add("shop ", rng.integers(levels, size=BAND).astype(str))
    return pa.table(columns | {"y": values.sum(axis=0) + rng.normal(size=BAND)})


def _write_parquet(path: str, band: pa.Table, bands: int) -> None:
    with pq.ParquetWriter(path, band.schema) as writer:
        for _ in range(bands):
            writer.write_table(band)


def _write_group(path: str, band: pa.Table, bands: int, **options: Any) -> None:
    group = zarr.create_group(path)
    for name in band.column_names:
        array = group.create_array(
            name, shape=(bands * BAND,), chunks=(BAND,), dtype="f8", **options
        )
        array[:BAND] = band[name].to_numpy()
        for i in range(1, bands):
            shutil.copy(f"{path}/{name}/c/0", f"{path}/{name}/c/{i}")


def _write_csv(path: str, band: pa.Table, bands: int) -> None:
    pyarrow.csv.write_csv(band, text := pa.BufferOutputStream())
    header, rows = text.getvalue().to_pybytes().split(b"\n", 1)
    with open(path, "wb") as file:
        file.writelines([header, b"\n", *[rows] * bands])


def _in_threads(function: Callable[[Any], Any], items: Any) -> None:
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(function, items))


def _parquet_readers(path: str) -> dict[str, Callable[[], Any]]:
    def by_group(group: int) -> None:
        pq.ParquetFile(path, pre_buffer=False).read_row_group(group, use_threads=False)

    def by_batch(group: int) -> None:
        file = pq.ParquetFile(path, pre_buffer=False, buffer_size=2**16)
        sum(map(len, file.iter_batches(2**15, [group], use_threads=False)))

    groups = range(pq.ParquetFile(path).num_row_groups)
    return {
        "row groups": partial(_in_threads, by_group, groups),
        "batches": partial(_in_threads, by_batch, groups),
        "scanner": lambda: sum(map(len, pyarrow.dataset.dataset(path).to_batches())),
    }


def _group_readers(path: str) -> dict[str, Callable[[], Any]]:
    def arrays() -> list[zarr.Array]:
        return list(zarr.open_group(path, mode="r").array_values())

    def sliced(rows: int, array: zarr.Array) -> None:
        for start in range(0, array.shape[0], rows):
            array[start : start + rows]

    def with_dask() -> None:
        lazy = [da.from_zarr(array).map_blocks(lambda c: c[:1].copy()) for array in arrays()]
        dask.compute(*lazy, scheduler="threads", num_workers=CORES)

    return {
        "chunks": lambda: _in_threads(partial(sliced, BAND), arrays()),
        "8 chunks at once": lambda: _in_threads(partial(sliced, 8 * BAND), arrays()),
        "Dask": with_dask,
    }


def _csv_readers(path: str) -> dict[str, Callable[[], Any]]:
    return {
        "whole file": lambda: len(pyarrow.csv.read_csv(path)),
        "streamed": lambda: sum(map(len, pyarrow.csv.open_csv(path))),
    }


_PARQUET, _GROUP = (_write_parquet, _parquet_readers), (_write_group, _group_readers)
# Each has a file name, a writer and readers, its numbers and levels, and its bands.
CASES: dict[str, Any] = {
    "Parquet": ("t.parquet", _PARQUET, (63,), 32),
    "Parquet, wide": ("t.parquet", _PARQUET, (255,), 4),
    "Parquet, narrow": ("t.parquet", _PARQUET, (7,), 64),
    "Parquet, with 50 levels": ("t.parquet", _PARQUET, (14, 50), 32),
    "zarr group": ("t.zarr", _GROUP, (63,), 16),
    "zarr group, narrow": ("t.zarr", _GROUP, (7,), 64),
    "CSV": ("t.csv", (_write_csv, _csv_readers), (15,), 8),
}


def _remove(path: str) -> None:
    (shutil.rmtree if os.path.isdir(path) else os.remove)(path)


def write(folder: str, case: str) -> str:
    name, (writer, _), shape, bands = CASES[case]
    if os.path.exists(path := f"{folder}/{name}"):
        _remove(path)
    writer(path, _band(*shape), bands)
    os.sync()
    return path


def _timed(folder: str, case: str) -> list[Any]:
    _, (_, readers), shape, bands = CASES[case]
    peers = readers(path := write(folder, case))
    heats = race(peers | {"streaming": partial(fit, path)}, 2)
    best = min(peers, key=lambda peer: min(heats[peer].seconds))
    read, ours = race({best: peers[best], "streaming": partial(fit, path)}).values()
    _remove(path)
    ratio, error = ours.median / read.median, abs(ours.result.coef[: shape[0]] - 1).max()
    size = f"{bands * BAND:,} × {_band(*shape).num_columns}"
    return [
        case,
        size,
        f"{read}, {best}",
        ours,
        f"{ratio:.2f}",
        f"{error:.2f}",
        ours.result.passes,
    ]


def _peaks(folder: str, case: str) -> list[float]:
    """Of a fresh process, in MiB."""
    name, (writer, _), _, _ = CASES[case]
    path, band, peaks = f"{folder}/{name}", _band(7), []
    for bands in (16, 160):
        writer(path, band, bands)
        peaks.append(int(subprocess.check_output([sys.executable, "-c", _PEAK, path])) * 1024 / MIB)
        _remove(path)
    return peaks


def run(folder: str) -> str:
    pa.set_cpu_count(CORES)
    timed = [_timed(folder, case) for case in CASES]
    peaks = {case: _peaks(folder, case) for case in ("Parquet", "zarr group", "CSV")}
    header = ["source", "rows × columns", "bare read, s", "streaming, s", "÷ bare read"]
    sizes = [f"peak MiB at {bands * BAND:,} × 8" for bands in (16, 160)]
    return "\n\n".join(
        [
            table([*header, "largest error", "passes"], timed),
            table(["source", *sizes], [[case, *map(round, both)] for case, both in peaks.items()]),
            figures({f"{case}: peak at 10× ÷ at 1×": b / a for case, (a, b) in peaks.items()}),
        ]
    )
