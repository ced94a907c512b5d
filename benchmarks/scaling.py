"""More rows, more workers, and the graph of a terabyte."""

import pickle
import time
from functools import partial

import dask.array as da
from distributed import Client

import bgp_dask as bgp

from . import rivals
from .contest import READ, ours
from .harness import MIB, cluster, figures, race, table, worker_peak
from .stores import Problem, make_problem
from .tall import M

_ROWS = 2**18


def run(folder: str) -> str:
    small, large = (make_problem(folder, n, 256) for n in (_ROWS, 10 * _ROWS))
    with cluster(folder) as two, cluster(folder, 1) as one:
        tables = [more_rows(two, small, large), more_workers(one, two, small, large)]
    measured = {}
    for method in ("streaming", "butterfly"):
        seconds, tasks = terabyte_graph(method)
        measured[f"{method}, 1 TB graph: seconds"] = seconds
        measured[f"{method}, 1 TB graph: thousands of tasks"] = tasks / 1000
    return "\n\n".join([*tables, figures(measured)])


def more_rows(client: Client, small: Problem, large: Problem) -> str:
    rows = []
    for name, fit in {
        "streaming": ours(client, sketch_rows=M, method="streaming"),
        "butterfly, shared folder": ours(client, sketch_rows=M),
        "butterfly, workers' disks": ours(client, scratch=False, sketch_rows=M),
    }.items():
        fit(small)
        with worker_peak(client) as at_first:
            fit(small)
        with worker_peak(client) as at_last:
            few, many = race({"1×": partial(fit, small), "10×": partial(fit, large)}).values()
        peaks = [f"{peak.during / MIB:.0f}" for peak in (at_first, at_last)]
        rows.append([name, few, many, f"{many.median / few.median:.1f}", *peaks])
    header = ["job", "2¹⁸ rows, s", "10 × 2¹⁸ rows, s", "ratio", "peak MiB", "peak MiB at 10×"]
    return table(header, rows)


def more_workers(one: Client, two: Client, small: Problem, large: Problem) -> str:
    jobs = {
        READ: lambda client: rivals.on(client, rivals.bare_read),
        "**streaming**": partial(ours, sketch_rows=M, method="streaming"),
        '**`method="auto"`**': partial(ours, method="auto"),
    }
    rows = []
    for name, job in jobs.items():
        for client in (one, two):
            job(client)(small)
        alone, paired = race(
            {"1": partial(job(one), large), "2": partial(job(two), large)}
        ).values()
        rows.append([name, alone, paired, f"{alone.median / paired.median:.2f}"])
    return table(["job", "one worker, s", "two workers, s", "speed-up"], rows)


def terabyte_graph(method: str) -> tuple[float, int]:
    """The largest graph that we make: lazy, from a Dask array. It is built and serialised."""
    A = da.zeros((2**29, 256), chunks=(2**16, 256))
    plan = bgp.plan(*A.shape, sketch_rows=M, method=method)
    with cluster(None, 0) as client, client.as_current():
        started = time.perf_counter()
        graph = dict(bgp.apply_sketch(A, plan).dask)
        pickle.dumps(graph)
        return time.perf_counter() - started, len(graph)
