"""A regression on a zarr store that is larger than the memory of the workers that read it."""

import os
import resource
import sys
import tempfile

import numpy as np
import zarr
from distributed import Client
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import Floats, claim, claim_intervals_hold, label, panels, run

D, CHUNK_ROWS, MIB, WORKER_MIB = 63, 2**14, 2**20, 512


def write_store(path: str, mib: int) -> Floats:
    """Returns the exact solution, from normal equations: these columns are well conditioned."""
    rng, n = np.random.default_rng(0), mib * MIB // (8 * (D + 1))
    store = zarr.create_array(
        path,
        shape=(n, D + 1),
        chunks=(CHUNK_ROWS, D + 1),
        dtype="f8",
        compressors=None,
        attributes={"column_names": [*(f"x{j}" for j in range(D)), "y"]},
    )
    weights, gram = np.r_[rng.normal(size=D), 1], np.zeros((D + 1, D + 1))
    for start in range(0, n, CHUNK_ROWS):
        rows = rng.uniform(-1, 1, (CHUNK_ROWS, D + 1))
        rows[:, D] = rows @ weights
        store[start : start + CHUNK_ROWS] = rows
        gram += rows.T @ rows
    return np.linalg.solve(gram[:D, :D], gram[:D, D])


def peak_mib() -> float:
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MIB
    # On Linux that figure starts at the size of whatever process launched this one.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def example(small: bool) -> Figure:
    mib, workers = (640, 1) if small else (int(os.environ.get("STORE_GIB", "4")) * 1024, 2)
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=WORKER_MIB * MIB,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=folder,
        ) as client,
    ):
        store = f"{folder}/rows.zarr"
        exact = write_store(store, mib)
        options = {"method": "streaming", "sketch_rows": 2**13, "seed": 0, "client": client}
        quick = bgp.lstsq(store, "y", **options)
        refined = bgp.lstsq(store, "y", accuracy="statistical", **options)
        peaks = list(client.run(peak_mib).values())

    sizes = {"the store": mib, "the driver's peak": peak_mib()}
    sizes |= {f"worker {i + 1}'s peak": peak for i, peak in enumerate(peaks)}
    print(
        f"{quick.n_rows:,} rows.", ", ".join(f"{k}: {size:,.0f} MiB" for k, size in sizes.items())
    )
    claim(f"each worker stayed within {WORKER_MIB} MiB", max(peaks) < WORKER_MIB)
    claim("the driver never held the store either", peak_mib() < mib)
    claim_intervals_hold(quick, exact, "after one pass, the")
    left = abs((refined.coef - exact) / refined.std_error).max()
    claim(f"{refined.passes} passes leave under 0.1 std errors ({left:.1g})", left < 0.1)

    figure, (memory, errors) = panels(1, 2)
    bars = memory.barh(list(sizes), list(sizes.values()), color=["0.6"] + ["C0"] * (workers + 1))
    memory.bar_label(bars, fmt="{:,.0f}", padding=2)
    memory.invert_yaxis()
    label(memory, f"{quick.n_rows:,} rows × {D} features", "MiB")
    low, high = quick.interval().T - quick.coef
    errors.fill_between(range(D), low, high, color="C1", alpha=0.25, label="95% interval")
    errors.plot(quick.coef - exact, "C1.", label="one pass")
    errors.plot(
        refined.coef - exact, "C0.", label=f'accuracy="statistical", {refined.passes} passes'
    )
    errors.set_ylim(top=3 * high.max())
    label(errors, "Distance from the exact answer", "feature", "coef − exact")
    return figure


if __name__ == "__main__":
    run(example, "larger_than_memory", __doc__)
