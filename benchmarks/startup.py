"""A first small fit in a fresh process, with and without the compiled kernels in their cache."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd

from .harness import race, table

_ROWS = 20_000
_JOBS = {
    "`lstsq`": "bgp.lstsq(path, 'y', features=['x'], accuracy='full')",
    "`regress`, absorbed and clustered": "bgp.regress('y ~ x | g', path, cluster='g')",
    "`regress`, a logit": "bgp.regress('I(y > 0) ~ x + C(g)', path, family='binomial')",
}


def scripts(folder: str) -> dict[str, str]:
    """Write a small table, and return a program for each fit of it."""
    rng, path = np.random.default_rng(0), f"{folder}/small.parquet"
    x, y = rng.normal(size=(2, _ROWS))
    pd.DataFrame({"x": x, "y": x + y, "g": rng.integers(50, size=_ROWS)}).to_parquet(path)
    return {
        name: f"import bgp_dask as bgp; path = {path!r}; {call}" for name, call in _JOBS.items()
    }


def run(folder: str) -> str:
    rows = []
    for i, (name, script) in enumerate(scripts(folder).items()):
        command = [sys.executable, "-c", script]
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache-{i}"}
        job = {name: partial(subprocess.run, command, env=environment, check=True)}
        first, later = (race(job, rounds)[name] for rounds in (1, 5))
        rows.append([name, f"{first.median:.2g}", later])
    return table(["job", "first run after installing, s", "later runs, s: median (range)"], rows)
