"""Keeping a sketch of 2²¹ × 256 current, and refitting from it."""

from functools import partial

import numpy as np
import zarr

import bgp_dask as bgp

from . import rivals
from .harness import cluster, figures, race, table
from .stores import make_problem
from .tall import M


def run(folder: str) -> str:
    problem = make_problem(folder, 2**21, 256)
    with cluster(folder) as client:
        afresh = partial(bgp.sketch, problem.A, problem.b, sketch_rows=M, client=client)
        afresh(method="streaming", out=f"{folder}/sketch")
        sketch, rng = bgp.open_sketch(f"{folder}/sketch"), np.random.default_rng(1)
        zarr.open_array(problem.A).append(rng.normal(size=(2**21 // 100, 256)))
        zarr.open_array(problem.b).append(rng.normal(size=2**21 // 100))
        entrants = {
            "bare read through zarr": partial(rivals.on("threads", rivals.bare_read), problem),
            "sketch afresh, butterfly": afresh,
            "sketch afresh, streaming": partial(afresh, method="streaming"),
            "**`update`** after 1% growth": partial(sketch.update, client=client),
            "**`solve`** for 32 columns": partial(sketch.solve, range(0, 256, 8)),
        }
        timings = race(entrants, 7, 8)
    read, butterfly, streaming, update, solve = (timing.median for timing in timings.values())
    shares = figures(
        {
            "update, as % of a butterfly sketch": 100 * update / butterfly,
            "update, as % of a streaming sketch": 100 * update / streaming,
            "solve, as % of a bare read": 100 * solve / read,
        }
    )
    return f"{table(['job', 'seconds: median (range)'], list(timings.items()))}\n\n{shares}"
