"""The flights regression, from a table to a store to a cluster."""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..api import lstsq
from ..engine.scratch import scratch_folder
from ..errors import InputError
from .clusters import joined, two_workers
from .flights import TARGET, flights_design, write_store
from .process import stop_signals_deferred


def run_demo(
    out: Path | None, seed: int | None, scheduler: str | None, progress: bool
) -> dict[str, Any]:
    """The fit's `to_dict`, with NumPy's exact answer and the rarest dummies beside it."""
    if out and os.path.lexists(out):
        raise InputError(f"{out} already exists. Choose a new path for --out, or remove it.")
    values, names = flights_design()
    with scratch_folder(tempfile.gettempdir()) as folder:
        store = out or Path(folder) / "flights.zarr"
        _say(f"Writing {len(values):,} flights × {len(names)} columns to {out or 'a zarr store'}")
        try:
            with stop_signals_deferred():  # zarr's threads would go on writing after an interrupt
                write_store(store, values, names)
        except OSError as error:
            raise InputError(
                f"Cannot write {store}: {error.strerror}. Choose another --out."
            ) from error
        with joined(scheduler) if scheduler else two_workers(folder) as client:
            workers = len(client.nthreads())
            _say(f"Fitting on {workers} Dask workers")
            started = time.perf_counter()
            fit = lstsq(store, TARGET, intercept=True, seed=seed, client=client, progress=progress)
            seconds = time.perf_counter() - started
    _say("Solving exactly with NumPy, to compare")
    features = values[:, :-1]
    exact = np.linalg.lstsq(np.column_stack([np.ones(len(values)), features]), values[:, -1])[0]
    return fit.to_dict() | {
        "exact_intercept": exact[0],
        "exact_coef": exact[1:].tolist(),
        "single_flight": [
            names[j] for j in np.flatnonzero(np.count_nonzero(features, axis=0) == 1)
        ],
        "workers": workers,
        "seconds": seconds,
    }


def _say(message: str) -> None:
    print(message, file=sys.stderr)
