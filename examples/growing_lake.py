"""A folder gains a Parquet file each day, and a stored sketch absorbs only the new one."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import claim, claim_intervals_hold, label, panels, run

ZONES = ["centre", "north", "south", "terminal"]


def trips(rows: int, rng: np.random.Generator, late: bool) -> pd.DataFrame:
    """Made-up taxi trips. Late in the month a kilometre costs more, and a new zone opens."""
    km, zone = rng.gamma(2, 2, rows), rng.integers(3 + late, size=rows)
    minutes = 2 * km + rng.gamma(3, 2, rows)
    fare = 3 + (1.5 + 0.3 * late) * km + 0.4 * minutes + zone + rng.normal(0, 3, rows)
    return pd.DataFrame({"km": km, "minutes": minutes, "zone": np.take(ZONES, zone), "fare": fare})


def example(small: bool) -> Figure:
    days, rows = (3, 20_000) if small else (28, 200_000)
    rng, gram = np.random.default_rng(0), np.zeros((7, 7))
    limits, exact_km, seconds = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        lake, stored = Path(folder, "trips"), Path(folder, "fares.sketch")
        lake.mkdir()
        for day in range(1, days + 1):
            today = trips(rows, rng, late=day > days / 2)
            today.to_parquet(lake / f"day-{day:02}.parquet")

            started = time.perf_counter()
            if day == 1:
                sketch = bgp.sketch(
                    lake, "fare", intercept=True, method="streaming", sketch_rows=2**13, seed=0
                )
            else:
                sketch = bgp.open_sketch(stored).update()
            sketch.save(stored, overwrite=True)
            fit = sketch.solve()
            seconds.append(time.perf_counter() - started)

            dummies = [today["zone"] == zone for zone in ZONES[1:]]
            X = np.column_stack([np.ones(rows), today[["km", "minutes"]], *dummies, today["fare"]])
            gram += X.T @ X
            exact = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0][1:]
            exact_km.append(exact[0])
            limits.append(fit.interval()[0])
        unchanged = sketch.update() is sketch
        kib = [sum(f.stat().st_size for f in top.rglob("*")) // 1024 for top in (lake, stored)]

    print(f"{fit.summary()}\n\nThe lake holds {kib[0]:,} KiB, and the sketch {kib[1]:,} KiB.")
    print(f"A day's update, save and solve took a median of {np.median(seconds[1:]):.2f} s.")
    claim("every row is in the sketch once", fit.n_rows == days * rows and unchanged)
    claim("the new zone has a coefficient", fit.feature_names[-1] == "zone=terminal")
    claim_intervals_hold(fit, exact, "on the last day, the")

    figure, (price, cost) = panels(1, 2)
    dates = np.arange(1, days + 1)
    price.fill_between(dates, *np.transpose(limits), color="C1", alpha=0.4, label="95% interval")
    price.plot(dates, exact_km, "k.", label="exact, on all rows so far")
    label(price, "The price of a kilometre", "day", "coefficient")
    cost.bar(dates[1:], seconds[1:])
    label(
        cost, f"Update, save and solve, as the lake grows to {fit.n_rows:,} rows", "day", "seconds"
    )
    return figure


if __name__ == "__main__":
    run(example, "growing_lake", __doc__)
