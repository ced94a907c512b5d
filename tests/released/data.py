"""The inputs. They are whole numbers divided once, so every machine makes the same bits."""

import numpy as np
import pandas as pd
import zarr

NAMES = ["a", "b", "c", "d", "y"]


def _noise(seed, *shape):
    # RandomState's stream is frozen, and Generator's is not.
    return np.random.RandomState(seed).randint(-999, 1000, size=(*shape, 3), dtype="i4").sum(-1)


def numbers(rows=30_011, seed=0):
    """The columns in NAMES. Fewer rows are the first rows of more."""
    values = _noise(seed, rows, 5) + np.array([0, 1000, -2000, 30_000, 4000])
    values[:, 1] += values[:, 0]
    values[:, 4] = 50 * values[:, 4] + values[:, :4] @ [100, -200, 1, 30]
    return values / [1000, 1000, 1000, 1000, 100_000]


def arrays(rows=30_011, seed=0):
    values = numbers(rows, seed)
    return values[:, :4], values[:, 4]


def table(rows=6000, seed=1, cities=("Oslo", "Bern", "Århus")):
    """Text, a date, a boolean, gaps, weights of which some are zero, and two targets."""
    x, city, day, is_open, w, e, f = _noise(seed, rows, 7).T
    city, day, is_open = city % len(cities), day % 365, is_open > 0
    year = 2023 + (np.arange(rows) >= rows // 2)
    frame = pd.DataFrame(
        {
            "x": x / 1000,
            "city": np.array(cities)[city],
            "day": np.datetime64("2024-01-01", "s") + day * 86_400,
            "open": is_open,
            "w": w % 8 / 2,
            "y": (2 * x + 700 * city + 9 * day + 500 * is_open + 900 * (year - 2023) + e) / 1000,
            "z": (5000 - x - 400 * city - 7 * day + 800 * is_open - 600 * (year - 2023) + f) / 1000,
            "year": year,
        }
    )
    for name, step in {"x": 97, "city": 131, "y": 211}.items():
        frame.loc[5::step, name] = None
    return frame


def write_zarr(path, values):
    array = zarr.create_array(
        str(path),
        shape=values.shape,
        dtype=values.dtype,
        chunks=(7000, 3),
        attributes={"column_names": NAMES},
        overwrite=True,
    )
    array[...] = values


def write_lake(folder):
    write_zarr(folder / "numbers.zarr", numbers())
    table().to_csv(folder / "table.csv", index=False)
    for year, part in table().groupby("year"):
        (place := folder / "hive" / f"year={year}").mkdir(parents=True)
        part.drop(columns="year").to_parquet(place / "part.parquet", index=False)
    return folder
