"""The demo: it writes the flights to a zarr store, and fits them on a cluster."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from ..api import lstsq
from ..errors import InputError
from ..io.scratch import scratch_folder
from ..messages import setting
from ..options import JsonObject
from ..results.fit import Fit
from .clusters import connected_client, two_worker_client
from .flights import TARGET, flights_design, write_store
from .process import stop_signals_deferred


def run_demo(
    out: Path | None, seed: int | None, scheduler: str | None, progress: bool
) -> tuple[Fit, JsonObject]:
    """Return the butterfly's fit, and its `to_dict` with the "auto" and exact fits added."""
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
        with connected_client(scheduler) if scheduler else two_worker_client(folder) as client:
            workers = len(client.nthreads())
            fitting = partial(lstsq, store, TARGET, intercept=True, seed=seed, client=client)
            _say(f"Sketching with the butterfly on {workers} Dask workers")
            fit, seconds = _timed(partial(fitting, method="butterfly"), progress)
            _say("Fitting the same model with " + setting("method", "auto"))
            auto, auto_seconds = _timed(partial(fitting, method="auto"), progress)
    _say("Solving exactly with NumPy, to compare")
    features = values[:, :-1]
    exact = np.linalg.lstsq(np.column_stack([np.ones(len(values)), features]), values[:, -1])[0]
    return fit, fit.to_dict() | {
        "exact_intercept": exact[0],
        "exact_coef": exact[1:].tolist(),
        "single_flight": [
            names[j] for j in np.flatnonzero(np.count_nonzero(features, axis=0) == 1)
        ],
        "workers": workers,
        "seconds": seconds,
        "auto": auto.to_dict() | {"seconds": auto_seconds},
    }


def _timed(fitting: Callable[..., Fit], progress: bool) -> tuple[Fit, float]:
    """Fit twice and time the second run, as the first also loads or compiles the kernels."""
    fitting(progress=progress)
    started = time.perf_counter()
    return fitting(), time.perf_counter() - started


def _say(message: str) -> None:
    print(message, file=sys.stderr)
