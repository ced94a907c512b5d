"""The inputs. They are whole numbers divided once, so every machine makes the same bits."""

import numpy as np
import pandas as pd
import zarr

NAMES = ["a", "b", "c", "d", "y"]
_LEVELS = (24, 6, 15, 3, 2, 970)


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


def panel(rows=600):
    """Firms over years, unbalanced, with a response for each family and a few gaps."""
    x, z, w, e, f, g, *codes = _noise(5, rows, 12).T
    firm, year, state, sector, shift, day = (c % n for c, n in zip(codes, _LEVELS, strict=True))
    x = x + 40 * firm - 500
    noise = e * (2 + firm % 3) // 3 + 90 * (state % 5) + x * (state % 4 + firm % 5) // 8
    frame = pd.DataFrame(
        {
            "id": 2**60 + np.arange(rows),
            "firm": firm,
            "year": 2018 + year,
            "state": [f"s{each:02}" for each in state],
            "sector": np.array(["mill", "farm", "shop"])[sector],
            "shift": shift,
            "day": np.datetime64("2024-01-01", "s") + day * 3600 * 9,
            "x": x / 1000,
            "z": (z + 4000) / 1000,
            "w": (1 + w % 6) / 2,
            "some": w % 4 / 2,
            "odd name": g % 100 / 50,
            "y": (x - z // 2 + 600 * sector + 150 * (firm % 7) + 200 * year + noise) / 1000,
            "union": x // 2 + 300 * sector + f > 200,
            "answer": np.where(x - z // 3 + 2 * g > 0, "yes", "no"),
            "count": np.maximum(0, x // 2 + 400 * sector + 100 * (firm % 5) + f + 900) // 500,
            "amount": (6000 + x + 500 * sector) * (20 + g % 100) / 400_000,
            "trials": 4 + w % 5,
            "share": np.clip((x + g + 2000) // 1000, 0, 4) / (4 + w % 5),
        }
    )
    frame["gappy"] = frame.x.where(np.arange(rows) % 41 != 4)
    frame["region"] = frame.sector.where(np.arange(rows) % 53 != 4)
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
    panel().to_csv(folder / "panel.csv", index=False)
    for name, frame in {"hive": table(), "panel": panel()}.items():
        for year, part in frame.groupby("year"):
            (place := folder / name / f"year={year}").mkdir(parents=True)
            part.drop(columns="year").to_parquet(place / "part.parquet", index=False)
    return folder
