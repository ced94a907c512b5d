"""The one-read routes beside a direct Gram solve, on narrow, tall and wide stores."""

import shutil
from functools import partial

from distributed import Client

from . import rivals
from .contest import fastest, ours
from .harness import MIB, cluster, race, table, worker_peak
from .stores import Problem, independent_problem, make_problem

SHAPES = {"2²⁴ × 16": (2**24, 16), "2²¹ × 256": (2**21, 256), "2²⁰ × 1,024": (2**20, 1024)}
GRAM = "direct Gram solve"


def run(folder: str) -> str:
    rows = []
    with cluster(folder) as client:
        for name, (n, d) in SHAPES.items():
            problem, trial = (independent_problem(folder, height, d) for height in (n, n // 16))
            rows += [[name, *row] for row in _rows(problem, trial, client)]
            shutil.rmtree(problem.A)
    peaks = _peaks(folder)
    header = ["data", "job", "route", "reads", "seconds: median (range)", "÷ Gram solve"]
    return f"{table([*header, 'distance, SE'], rows)}\n\n{peaks}"


def _peaks(folder: str) -> str:
    problems, rows = [make_problem(folder, n, 256) for n in (2**18, 10 * 2**18)], []
    for method in ("gram", "progressive"):
        with cluster(folder) as client:
            fit, row = ours(client, method=method), [method]
            fit(problems[0])
            for problem in problems:
                with worker_peak(client) as peak:
                    fit(problem)
                row.append(f"{peak.during / MIB:.0f}")
        rows.append(row)
    return table(["route", "a worker's peak MiB at 2¹⁸ × 256", "at ten times the rows"], rows)


def _rows(problem: Problem, trial: Problem, client: Client) -> list[list[object]]:
    jobs = {GRAM: fastest(rivals.FILE_GRAMS, trial)[1]}
    accuracies = ["full", "statistical", "sketch"] if len(problem.exact) > 16 else ["full"]
    is_slow = len(problem.exact) > 256
    for where, runner in (("", None), (", cluster", client))[: 2 - is_slow]:
        for accuracy in accuracies[: 2 if runner else 3]:
            jobs[f"**{accuracy}**{where}"] = ours(runner, method="auto", accuracy=accuracy)
        for method in ("gram", "progressive"):  # compiles the kernels
            ours(runner, method=method, accuracy="full")(trial)
    rivals.file_read(problem)  # fills the page cache
    timings = race({name: partial(job, problem) for name, job in jobs.items()}, 2 if is_slow else 5)
    return [
        [
            name,
            *(["", 1] if name == GRAM else [timing.result.plan.method, timing.result.passes]),
            timing,
            f"{timing.median / timings[GRAM].median:.2f}",
            problem.distance(getattr(timing.result, "coef", timing.result)),
        ]
        for name, timing in timings.items()
    ]
