"""The sketches of another checkout, on its own cluster, so that they can take turns with ours."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

import numpy as np

from .stores import Problem

_SERVER = """
import json, sys
import bgp_dask as bgp
from benchmarks.harness import cluster

with cluster(sys.argv[1]) as client:
    for line in sys.stdin:
        A, b, options = json.loads(line)
        fit = bgp.lstsq(A, b, seed=1, client=client, **options)
        print(json.dumps(fit.coef.tolist()), flush=True)
"""


@contextlib.contextmanager
def earlier_lstsq(checkout: str, folder: str) -> Iterator[Callable[..., np.ndarray]]:
    with subprocess.Popen(
        [sys.executable, "-c", _SERVER, folder],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": checkout},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as server:

        def run(problem: Problem, **options: object) -> np.ndarray:
            print(json.dumps([problem.A, problem.b, options]), file=server.stdin, flush=True)
            return np.array(json.loads(server.stdout.readline()))

        yield run
