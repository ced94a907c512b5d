"""More rows, more workers, and the graph of a terabyte."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

import bgp_dask as bgp

from .contest import ours
from .harness import MIB, cluster, race, table, targets, worker_peak
from .kernel import kernel
from .stores import make_problem
from .tall import M

_ROWS = 2**18


def run(folder: str) -> str:
    small, large = (make_problem(folder, n, 256) for n in (_ROWS, 10 * _ROWS))
    rows, goals = [], []
    with cluster(folder) as two, cluster(folder, 1) as one:
        for method in ("streaming", "butterfly"):
            fit, peaks = ours(two, sketch_rows=M, method=method), []
            fit(small)
            for problem in (small, large):
                with worker_peak(two) as peak:
                    fit(problem)
                peaks.append(peak.during / MIB)
            few, many = race({"1×": partial(fit, small), "10×": partial(fit, large)}).values()
            rows.append([method, few, many, *(f"{peak:.0f}" for peak in peaks)])
            goals.append((f"{method}, 10× the rows: time", many.median / few.median, "≤", 12))
            goals.append((f"{method}, 10× the rows: peak memory", peaks[1] / peaks[0], "≤", 1.15))
        fits = {
            name: partial(ours(client, sketch_rows=M, method="streaming"), large)
            for name, client in [("one worker", one), ("two workers", two)]
        }
        race(fits, 1)
        alone, paired = race(fits, 7).values()
    goals.append(("streaming, one worker ÷ two", alone.median / paired.median, "≥", 1.7))
    for method in ("streaming", "butterfly"):
        seconds, tasks = terabyte_graph(method)
        goals.append((f"{method}, 1 TB graph: seconds", seconds, "≤", 10))
        goals.append((f"{method}, 1 TB graph: thousands of tasks", tasks / 1000, "≤", 500))
    header = ["method", "2¹⁸ rows, s", "10 × 2¹⁸ rows, s", "peak MiB", "peak MiB at 10×"]
    cores = [["streaming", alone, paired, f"{alone.median / paired.median:.2f}"], *ceilings()]
    speedups = table(["job", "one core, s", "two cores, s", "speed-up"], cores)
    return f"{table(header, rows)}\n\n{speedups}\n\n{targets(*goals)}"


def ceilings() -> list[list[Any]]:
    """What a second core gives work that has no Dask, no serial part and nothing to share."""
    A = np.random.default_rng(0).random((2, 2**19, 256))
    copy, plan = A.copy(), bgp.plan(*A[0].shape, targets=0, sketch_rows=M, method="streaming")
    jobs = {
        "`np.copyto`": lambda i: np.copyto(copy[i], A[i]),
        "the kernel alone": lambda i: kernel(A[i], plan),
    }

    def halves(job: Any, threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(job, range(2)))

    rows = []
    for name, job in jobs.items():
        one, two = race({f"{name} {n}": partial(halves, job, n) for n in (1, 2)}, 9).values()
        rows.append([name, one, two, f"{one.median / two.median:.2f}"])
    return rows


def terabyte_graph(method: str) -> tuple[float, int]:
    """The largest graph that we make: P2P, from a Dask array. It is built and serialised."""
    A = da.zeros((2**29, 256), chunks=(2**16, 256))
    plan = bgp.plan(*A.shape, sketch_rows=M, method=method)
    with cluster(None, 0) as client, client.as_current():
        started = time.perf_counter()
        graph = dict(bgp.apply_sketch(A, plan).dask)
        pickle.dumps(graph)
        return time.perf_counter() - started, len(graph)
