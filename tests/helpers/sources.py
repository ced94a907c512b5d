"""One panel, written as every kind of source."""

import dask.array as da
import dask.dataframe as dd
import polars as pl
import pyarrow as pa
import zarr

from .inputs import save
from .panels import panel, write_files

DATA = panel(n=5000).drop(columns="day")

NUMBERS = ["x", "z", "w", "y", "firm", "year", "shift"]


def as_csv(folder):
    DATA.to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


def as_group(folder):
    for name in NUMBERS:
        zarr.open_group(folder / "g.zarr").create_array(name, data=DATA[name].to_numpy())
    return folder / "g.zarr"


SOURCES = {
    "parquet": lambda folder: write_files(DATA, folder),
    "csv": as_csv,
    "zarr": lambda f: save(f / "t.zarr", DATA[NUMBERS].to_numpy(), NUMBERS, chunks=(700, 7)),
    "group": as_group,
    "pandas": lambda _: DATA,
    "arrow": lambda _: pa.table(DATA),
    "polars": lambda _: pl.from_pandas(DATA).lazy(),
    "dask": lambda _: dd.from_pandas(DATA, npartitions=5),
    "xarray": lambda _: DATA[NUMBERS].to_xarray(),
    "mapping": lambda folder: (
        {name: DATA[name].to_numpy() for name in NUMBERS}
        | {"x": save(folder / "x.zarr", DATA.x.to_numpy()), "z": da.from_array(DATA.z.values, 900)}
    ),
}
