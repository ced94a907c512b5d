"""A store larger than this machine's memory, so that it comes from the disk."""

import math
from functools import partial

import psutil

from . import rivals
from .contest import ours
from .harness import GIB, MIB, cluster, race, table, worker_peak
from .stores import make_problem
from .tall import M


def run(folder: str) -> str:
    memory = psutil.virtual_memory().total
    size = math.ceil(1.25 * memory / GIB)
    problem = make_problem(folder, size * GIB // (8 * 256), 256)
    with cluster(folder, memory_limit=640 * MIB) as client, worker_peak(client) as peak:
        fit = ours(client, sketch_rows=M, method="streaming")
        entrants = {"read": partial(rivals.file_read, problem), "fit": partial(fit, problem)}
        read, fitted = race(entrants, 1).values()
    header = ["store", "machine's memory", "reading the files", "streaming", "worker's peak"]
    row = [
        f"{size} GiB",
        f"{memory / GIB:.1f} GiB",
        f"{read.median:.1f} s",
        f"{fitted.median:.1f} s",
        f"{peak.during / MIB:.0f} MiB",
        problem.distance(fitted.result.coef),
    ]
    return table([*header, "distance, SE"], [row])
