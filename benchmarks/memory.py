"""A store of eight times the cluster's whole memory limit."""

import time

from .contest import ours
from .harness import MIB, cluster, table, worker_peak
from .stores import make_problem
from .tall import M

_WORKER_BYTES = 640 * MIB


def run(folder: str) -> str:
    problem, trial = make_problem(folder, 5 * 2**20, 256), make_problem(folder, 2**16, 256)
    rows = []
    for name in ("streaming", "butterfly"):
        with cluster(folder, memory_limit=_WORKER_BYTES) as client:
            fit = ours(client, sketch_rows=M, method=name)
            fit(trial)
            with worker_peak(client) as peak:
                started = time.perf_counter()
                result = fit(problem)
                seconds = time.perf_counter() - started
        sizes = (peak.before, peak.during, peak.during - peak.before, result.plan.task_bytes)
        figures = [f"{size / MIB:.0f}" for size in sizes]
        rows.append([name, f"{seconds:.1f}", *figures, peak.restarts, problem.error(result.coef)])
    header = ["method", "seconds", "idle MiB", "peak MiB", "growth MiB", "`task_bytes` MiB"]
    return table([*header, "restarts", "largest error"], rows)
