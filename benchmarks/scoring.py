"""Writing a prediction for each row of a lake, against a bare read and write of the columns."""

import multiprocessing
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from zarr.codecs import BloscCodec

import bgp_dask as bgp

from .contest import fastest
from .harness import CORES, MIB, process_status, race, table
from .panels import write_panel

_FILE_ROWS, _FILES, _FIRMS = 2**20, 20, 100_000
_BATCH_ROWS = 2**18
_NUMBERS = [f"x{j}" for j in range(8)]
_PLAIN = f"y ~ {' + '.join(_NUMBERS)}"
Reading = Callable[[str, list[str]], Iterator[pa.Table]]


def _whole(path: str, columns: list[str]) -> Iterator[pa.Table]:
    yield pq.ParquetFile(path, memory_map=True).read(columns, use_threads=False)


def _in_batches(path: str, columns: list[str], **options: object) -> Iterator[pa.Table]:
    batches = pq.ParquetFile(path, **options).iter_batches(_BATCH_ROWS, None, columns, False)
    return (pa.table(batch) for batch in batches)


_READINGS: dict[str, Reading] = {
    "whole files": _whole,
    "mapped batches": partial(_in_batches, memory_map=True),
    "buffered batches": partial(_in_batches, buffer_size=2**16, pre_buffer=False),
}


def _bare(reading: Reading, columns: list[str], lake: str, out: str) -> None:
    """Computes nothing: a column that it has read stands in for the prediction."""
    paths, written = [f"{lake}/{name}" for name in sorted(os.listdir(lake))], ["id", "x0"]

    def to_parquet(i: int) -> None:
        schema = pq.read_schema(paths[i]).empty_table().select(written).schema
        with pq.ParquetWriter(f"{out}/{i}.parquet", schema, use_dictionary=False) as writer:
            for rows in reading(paths[i], ["id", *columns]):
                writer.write_table(rows.select(written))

    def to_zarr(i: int) -> None:
        whole = pa.concat_tables(t.select(written) for t in reading(paths[i], ["id", *columns]))
        for name, array in arrays.items():
            array[i * _FILE_ROWS : (i + 1) * _FILE_ROWS] = whole[name].to_numpy()

    os.mkdir(out)
    codec, shape = BloscCodec(cname="lz4", shuffle="shuffle"), (len(paths) * _FILE_ROWS,)
    arrays = {
        name: zarr.create_array(
            out, name=name, shape=shape, chunks=(_BATCH_ROWS,), dtype=dtype, compressors=codec
        )
        for name, dtype in zip(written, ("i8", "f8"), strict=True)
        if out.endswith(".zarr")
    }
    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(to_zarr if arrays else to_parquet, range(len(paths))))


def by_us(fit: bgp.Fit, lake: str, out: str) -> None:
    with dask.config.set(num_workers=CORES):
        assert not fit.predict(lake, out, "id")["n_null"]


def into_new_output(job: Callable[[str, str], None], suffix: str, lake: str) -> None:
    """Everyone also pays for deleting the output, or its pages would slow the next job."""
    job(lake, out := f"{lake}-{uuid.uuid4().hex}.{suffix}")
    shutil.rmtree(out)


def _peak(fit: str, lake: str) -> int:
    into_new_output(partial(by_us, bgp.open_fit(fit)), "parquet", lake)
    return process_status("VmHWM")


def write_lakes(folder: str) -> tuple[str, str]:
    """A lake, and one of a tenth of its rows. Every file has the same rows."""
    rng = np.random.default_rng(0)
    levels = {"firm": rng.permutation(_FILE_ROWS) % _FIRMS, "shop": np.arange(_FILE_ROWS) % 50}
    rows = pq.read_table(write_panel(f"{folder}/panel.parquet", levels, len(_NUMBERS)))
    pq.write_table(rows.append_column("id", [np.arange(_FILE_ROWS)]), f"{folder}/panel.parquet")
    for name, files in (("lake", _FILES), ("tenth", _FILES // 10)):
        os.mkdir(f"{folder}/{name}")
        for i in range(files):
            shutil.copy(f"{folder}/panel.parquet", f"{folder}/{name}/{i:02}.parquet")
    os.sync()
    return f"{folder}/lake", f"{folder}/tenth"


def cases(tenth: str) -> dict[str, tuple[bgp.Fit, list[str], str]]:
    """Each fit, the columns that it reads, and the kind of output that it writes."""
    by_lstsq = bgp.lstsq(tenth, "y", features=_NUMBERS, intercept=True, accuracy="full")
    by_formula = bgp.regress(_PLAIN, tenth)
    richer = bgp.regress(f"{_PLAIN} + x1:x2 + C(shop) | firm", tenth)
    return {
        "`lstsq`, 8 numbers": (by_lstsq, _NUMBERS, "parquet"),
        "the same as a formula": (by_formula, _NUMBERS, "parquet"),
        "the same, to zarr": (by_formula, _NUMBERS, "zarr"),
        "with `x1:x2 + C(shop) \\| firm`": (richer, [*_NUMBERS, "shop", "firm"], "parquet"),
    }


def run(folder: str) -> str:
    lake, tenth = write_lakes(folder)
    variants = {
        name: partial(into_new_output, partial(_bare, reading, _NUMBERS), "parquet")
        for name, reading in _READINGS.items()
    }
    best, _ = fastest(variants, tenth)
    rows = []
    for name, (fit, columns, suffix) in cases(tenth).items():
        jobs = {"bare": partial(_bare, _READINGS[best], columns), name: partial(by_us, fit)}
        race({key: partial(into_new_output, job, suffix, tenth) for key, job in jobs.items()}, 1)
        timings = race(
            {key: partial(into_new_output, job, suffix, lake) for key, job in jobs.items()}
        )
        bare, ours = timings.values()
        rows.append([name, ours, bare, f"{ours.median / bare.median:.2f}"])

    fit.save(saved := f"{folder}/model.fit")
    peaks = []
    for source in (tenth, lake):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peaks.append(pool.submit(_peak, saved, source).result() / MIB)
    header = ["fit", "seconds: median (range)", f"bare read and write ({best})", "ratio"]
    return (
        f"{table(header, rows)}\n\nA new process that scores with the last fit peaks at "
        f"{peaks[0]:.0f} MiB on a tenth of the rows, and at {peaks[1]:.0f} MiB on all of them."
    )
