"""An area-weighted regression on a lazy xarray Dataset, whose variables span different axes."""

import tempfile
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import Floats, claim, claim_intervals_hold, run

FEATURES = ["elevation_km", "sunlight", "decades", "cloud"]


def made_up_climate(months: int, step: int) -> xr.Dataset:
    """Monthly land temperatures on a grid of `step` degrees. The sea is NaN."""
    rng = np.random.default_rng(0)
    axes = {
        "month": np.arange(months),
        "lat": np.arange(step / 2 - 90, 90, step),
        "lon": np.arange(0, 360, step),
    }
    data, shape = xr.Dataset(coords=axes), [len(axis) for axis in axes.values()]
    lat, lon = data["lat"] * np.pi / 180, data["lon"] * np.pi / 180
    data["area"] = np.cos(lat)
    data["elevation_km"] = 1 + 2 * np.cos(3 * lat) * np.sin(2 * lon)
    data["sunlight"] = np.cos(lat - 0.41 * np.sin(data["month"] * np.pi / 6))
    data["decades"] = data["month"] / 120
    data["cloud"] = (list(axes), rng.uniform(size=shape))
    weather = data["cloud"].copy(data=rng.normal(0, 3, shape)) / np.sqrt(data["area"])
    climate = 12 * data["sunlight"] - 6.5 * data["elevation_km"] + 0.2 * data["decades"]
    data["temperature"] = (weather + climate - 3 * data["cloud"]).where(data["elevation_km"] > 0)
    return data


def exact_slopes(land: Any) -> Floats:
    root = np.sqrt(land["area"].to_numpy())
    A = np.column_stack([np.ones(len(land)), land[FEATURES]])
    return np.linalg.lstsq(A * root[:, None], land["temperature"] * root)[0][1:]


def example(small: bool) -> Figure:
    data = made_up_climate(60, 10) if small else made_up_climate(480, 2)
    with tempfile.TemporaryDirectory() as folder:
        data.chunk(month=24).to_zarr(f"{folder}/climate.zarr", consolidated=False)
        fit = bgp.lstsq(
            xr.open_zarr(f"{folder}/climate.zarr", consolidated=False),
            "temperature",
            features=FEATURES,
            weights="area",
            missing="drop",
            intercept=True,
            method="streaming",
            seed=0,
        )
    print(f"{fit.summary()}\n")
    cells = data.to_dataframe()
    land = cells.dropna()
    counts = (len(land), len(cells) - len(land))
    claim("the land was fitted, and the sea dropped", (fit.n_rows, fit.n_dropped) == counts)
    claim_intervals_hold(fit, exact_slopes(land))
    return fit.plot()


if __name__ == "__main__":
    run(example, "gridded", __doc__)
