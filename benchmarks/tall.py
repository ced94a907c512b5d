"""2²¹ × 256, uncompressed: streaming and the butterfly's exchanges beside a bare read."""

from functools import partial

from distributed import Client

from . import rivals
from .contest import READ, contest, either_scheduler, ours
from .harness import DOCS, Timing, cluster, figures, race
from .rivals import Rival
from .stores import Problem, independent_problem

M = 2**13
STREAMING, FOLDER = "**streaming**, cluster", "**butterfly**, cluster, shared folder"


def run(folder: str) -> str:
    problem, trial = (independent_problem(folder, n, 256) for n in (2**21, 2**16))
    streaming = {"sketch_rows": M, "method": "streaming"}
    with cluster(folder) as client:
        entrants = {
            "chunk files into a buffer": rivals.file_read,
            READ: either_scheduler(client, rivals.bare_read),
            "**streaming**, threads": ours(**streaming),
            STREAMING: ours(client, **streaming),
            FOLDER: ours(client, sketch_rows=M),
            "**butterfly**, cluster, workers' disks": ours(client, scratch=False, sketch_rows=M),
        }
        timings, results = contest(problem, trial, entrants)
        jobs = {name: entrants[name] for name in (STREAMING, FOLDER)}
        jobs['**`method="auto"`**, full accuracy'] = ours(client, method="auto", accuracy="full")
        ratios = against_dask(client, jobs, independent_problem(folder, 2**19, 256), trial)
    plot(timings)
    return f"{results}\n\n{figures(ratios)}"


def against_dask(
    client: Client, jobs: dict[str, Rival], problem: Problem, trial: Problem
) -> dict[str, float]:
    """Once each, and on fewer rows: Dask's QR can take minutes on 4 GiB."""
    jobs = jobs | {"dask": rivals.on(client, rivals.dask_lstsq)}
    for job in jobs.values():
        job(trial)
    timings = race({name: partial(job, problem) for name, job in jobs.items()}, 1)
    peer = timings.pop("dask").median
    return {
        f"`dask.array.linalg.lstsq` ÷ {name}, at 2¹⁹ rows": peer / timing.median
        for name, timing in timings.items()
    }


def plot(timings: dict[str, Timing]) -> None:
    from matplotlib.figure import Figure

    ranked = sorted(timings.items(), key=lambda item: -item[1].median)
    figure = Figure(figsize=(8, 0.3 * len(ranked) + 1), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [name.replace("*", "").replace("`", "") for name, _ in ranked],
        [timing.median for _, timing in ranked],
        xerr=[
            [timing.median - min(timing.seconds) for _, timing in ranked],
            [max(timing.seconds) - timing.median for _, timing in ranked],
        ],
        color=["#1f6fb2" if "**" in name else "#aaaaaa" for name, _ in ranked],
    )
    axes.bar_label(bars, [f"{timing.median:.3g} s" for _, timing in ranked], padding=4)
    axes.set(xlabel="seconds (median and range)", title="2²¹ × 256 on two cores; bgp-dask in blue")
    axes.margins(x=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)
