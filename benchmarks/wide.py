"""2²⁰ × 1024, where a Gram matrix costs far more than the read."""

from . import rivals
from .contest import READ, contest, either_scheduler, ours
from .harness import cluster, targets
from .stores import make_problem

_SIZES = {"method": "streaming", "sketch_rows": 2**14}


def run(folder: str) -> str:
    problem, trial = (make_problem(folder, n, 1024) for n in (2**20, 2**15))
    with cluster(folder) as client:
        entrants = {
            READ: either_scheduler(client, rivals.bare_read),
            "**streaming**, threads": ours(**_SIZES),
            "**streaming**, cluster": ours(client, **_SIZES),
            "**streaming, statistical**, cluster": ours(client, accuracy="statistical", **_SIZES),
            "Gram solve, direct read": rivals.file_gram,
        }
        timings, results = contest(problem, trial, entrants)
    gram = timings["Gram solve, direct read"].median
    goals = [
        (f"Gram solve ÷ streaming, {where}", gram / own.median, "≥", 2.5)
        for where in ("threads", "cluster")
        for own in [timings[f"**streaming**, {where}"]]
    ]
    return f"{results}\n\n{targets(*goals)}"
