"""A store of more than six times the cluster's whole memory limit."""

from .contest import ours
from .harness import MIB, cluster, table, worker_peak
from .stores import make_problem
from .tall import M

_ROWS = 5 * 2**20
_JOBS = [
    ("streaming", None, 640 * MIB),
    ("butterfly", None, 640 * MIB),
    ("butterfly", False, 800 * 10**6),
    ("butterfly", False, 640 * MIB),
]


def run(folder: str) -> str:
    problem, trial = make_problem(folder, _ROWS, 256), make_problem(folder, 2**16, 256)
    rows = []
    for method, scratch, limit in _JOBS:
        with cluster(folder, memory_limit=limit) as client:
            fit = ours(client, scratch, sketch_rows=M, method=method)
            fit(trial)
            with worker_peak(client) as peak:
                result = fit(problem)
        sizes = (limit, peak.during, peak.during - peak.before, result.plan.task_bytes)
        rows.append(
            [
                ", ".join(filter(None, [method, result.plan.exchange])),
                f"{8 * 256 * _ROWS / (2 * limit):.1f}",
                *(f"{size / MIB:.0f}" for size in sizes),
                peak.restarts,
                problem.distance(result.coef),
            ]
        )
    header = ["job", "data ÷ memory", "limit MiB", "peak MiB", "growth MiB", "`task_bytes` MiB"]
    return table([*header, "restarts", "distance, SE"], rows)
