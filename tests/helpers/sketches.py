"""Small tables, and the sketches that are made of them."""

import os

import numpy as np
import pandas as pd

import bgp_dask as bgp


def table(n, seed, levels="bcd", offset=0.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": np.round(rng.normal(size=n) * 100) + offset, "g": rng.choice(list(levels), n)}
    )
    return frame.assign(
        w=rng.random(n), y=frame.x - offset + 50 * (frame.g == "c") + rng.normal(size=n)
    )


def small(frame, seed, **options):
    return bgp.sketch(frame, "y", **{"intercept": True, "sketch_rows": 32, "seed": seed} | options)


def arrays_in(path):
    return [name for name in os.listdir(path) if name not in ("zarr.json", ".lock")]
