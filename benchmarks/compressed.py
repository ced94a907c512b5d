"""2²¹ × 256 with zarr's default compression, where decoding is most of everyone's time."""

from . import rivals
from .contest import READ, contest, either_scheduler, ours
from .harness import cluster
from .stores import make_problem
from .tall import M


def run(folder: str) -> str:
    problem, trial = (make_problem(folder, n, 256, compressed=True) for n in (2**21, 2**16))
    with cluster(folder) as client:
        entrants = {
            READ: either_scheduler(client, rivals.bare_read),
            "**streaming**, cluster": ours(client, sketch_rows=M, method="streaming"),
            "**butterfly**, cluster, shared folder": ours(client, sketch_rows=M),
            "Gram solve, Dask and zarr": either_scheduler(client, rivals.gram),
        }
        return contest(problem, trial, entrants)[1]
