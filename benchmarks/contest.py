"""bgp-dask and its rivals on one problem."""

from functools import partial
from typing import Any

import dask
from distributed import Client

import bgp_dask as bgp

from . import rivals
from .harness import CORES, Timing, race, table
from .rivals import Rival
from .stores import Problem

READ = "bare read through zarr"


def ours(client: Client | None = None, scratch: Any = None, **options: Any) -> Rival:
    def run(problem: Problem) -> bgp.Fit:
        with dask.config.set({"bgp.scratch": scratch, "num_workers": CORES}):
            return bgp.lstsq(problem.A, problem.b, seed=1, client=client, **options)

    return run


def either_scheduler(client: Client, rival: Any) -> dict[str, Rival]:
    return {"threads": rivals.on("threads", rival), "cluster": rivals.on(client, rival)}


def contest(
    problem: Problem, trial: Problem, entrants: dict[str, Rival | dict[str, Rival]]
) -> tuple[dict[str, Timing], str]:
    """The timings and their table.

    Everyone warms up on the smaller `trial`, where a rival's fastest variant is chosen too.
    """
    chosen, labels = {}, {}
    for name, entrant in entrants.items():
        variants = entrant if isinstance(entrant, dict) else {"": entrant}
        heats = race({f"{name} {key}": partial(run, trial) for key, run in variants.items()}, 2)
        best = min(variants, key=lambda key: min(heats[f"{name} {key}"].seconds))
        chosen[name], labels[name] = variants[best], f"{name} ({best})" if best else name
    chosen[READ](problem)  # fills the page cache
    timings = race({name: partial(run, problem) for name, run in chosen.items()})
    rows = [
        [
            labels[name],
            timing,
            f"{timing.median / timings[READ].median:.2f}",
            problem.error(getattr(timing.result, "coef", timing.result)),
            getattr(timing.result, "passes", ""),
        ]
        for name, timing in timings.items()
    ]
    header = ["job", "seconds: median (range)", "÷ bare read", "largest error", "passes"]
    return timings, table(header, rows)
