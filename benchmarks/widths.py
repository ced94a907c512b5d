"""Time against width, for each route and its peers, on stores of 2 GiB."""

import shutil
from functools import partial

from . import rivals
from .contest import ours
from .harness import DOCS, race, table
from .stores import independent_problem

_WIDTHS, _VALUES = (8, 32, 128, 512, 2048), 2**28
_JOBS = {
    "gram": ours(method="gram"),
    "progressive": ours(method="progressive"),
    "streaming": ours(method="streaming"),
    "butterfly": ours(method="butterfly"),
    "direct Gram solve": rivals.file_gram,
    "Gram solve through Dask": rivals.on("threads", rivals.gram),
}


def run(folder: str) -> str:
    for job in _JOBS.values():  # compiles the kernels
        for d in (8, 128):
            job(independent_problem(folder, 2**23 // d, d))
    seconds, rows = {name: [] for name in _JOBS}, []
    for d in _WIDTHS:
        problem = independent_problem(folder, _VALUES // d, d)
        # Their default sketches of 2,048 columns would have half of the rows.
        jobs = {
            name: job
            for name, job in _JOBS.items()
            if d < 2048 or name not in ("streaming", "butterfly")
        }
        rivals.file_read(problem)  # fills the page cache
        timings = race({name: partial(job, problem) for name, job in jobs.items()}, 1)
        shutil.rmtree(problem.A)
        row = [f"{d:,}"]
        for name in _JOBS:
            if timing := timings.get(name):
                seconds[name].append(timing.median)
                distance = problem.distance(getattr(timing.result, "coef", timing.result))
            row.append(f"{timing.median:.2g} s, {distance} SE" if timing else "")
        rows.append(row)
    plot(seconds)
    return table(["columns", *_JOBS], rows)


def plot(seconds: dict[str, list[float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, times in seconds.items():
        style = "s--" if "solve" in name else "o-"
        axes.loglog(_WIDTHS[: len(times)], times, style, label=name)
    axes.set(xlabel="columns", ylabel="seconds", title="One read of 2 GiB on two cores")
    axes.set_xticks(_WIDTHS, [f"{d:,}" for d in _WIDTHS])
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(DOCS / "images" / "widths.png", dpi=110)
