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


def fastest(variants: dict[str, Any], trial: Any) -> tuple[str, Any]:
    heats = race({key: partial(run, trial) for key, run in variants.items()}, 3)
    best = min(variants, key=lambda key: min(heats[key].seconds))
    return best, variants[best]


def contest(
    problem: Problem, trial: Problem, entrants: dict[str, Rival | dict[str, Rival]]
) -> tuple[dict[str, Timing], str]:
    """The timings and their table.

    Everyone warms up on the smaller `trial`, where a rival's fastest variant is chosen too.
    """
    chosen, labels = {}, {}
    for name, entrant in entrants.items():
        variants = entrant if isinstance(entrant, dict) else {"": entrant}
        best, chosen[name] = fastest(variants, trial)
        labels[name] = f"{name} ({best})" if best else name
    chosen[READ](problem)  # fills the page cache
    # A virtual machine reuses memory that was freed a moment ago far more cheaply. Without a rest,
    # the second job that writes scratch files would gain from the first.
    timings = race(
        {name: partial(run, problem) for name, run in chosen.items()}, patience=30, rest=6
    )
    rows = [
        [
            labels[name],
            timing,
            f"{timing.median / timings[READ].median:.2f}",
            problem.distance(getattr(timing.result, "coef", timing.result)),
            getattr(timing.result, "passes", ""),
        ]
        for name, timing in timings.items()
    ]
    header = ["job", "seconds: median (range)", "÷ bare read", "distance, SE", "passes"]
    return timings, table(header, rows)
