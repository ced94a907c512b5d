"""2²¹ × 256, uncompressed: the headline comparison."""

from . import rivals
from .contest import READ, contest, either_scheduler, ours
from .harness import DOCS, Timing, cluster, targets
from .stores import make_problem

M = 2**13
STATISTICAL, FULL = "**streaming, statistical**, cluster", "**streaming, full**, cluster"
DASK = "`dask.array.linalg.lstsq`"
# Its other solvers (admm, gradient_descent and proximal_grad) are over 20 times slower than newton.
_ML_SOLVERS = ("lbfgs", "newton")


def run(folder: str) -> str:
    problem, trial = (make_problem(folder, n, 256) for n in (2**21, 2**16))
    streaming = {"method": "streaming"}
    with cluster(folder) as client:
        timings, results = contest(
            problem,
            trial,
            {
                "chunk files into a buffer": rivals.file_read,
                READ: either_scheduler(client, rivals.bare_read),
                "**streaming**, threads": ours(sketch_rows=M, **streaming),
                "**streaming**, cluster": ours(client, sketch_rows=M, **streaming),
                "**butterfly**, threads": ours(sketch_rows=M),
                "**butterfly**, cluster": ours(client, sketch_rows=M),
                "**butterfly**, cluster, P2P": ours(client, scratch=False, sketch_rows=M),
                STATISTICAL: ours(client, accuracy="statistical", **streaming),
                FULL: ours(client, accuracy="full", **streaming),
                "Gram solve, direct read": rivals.file_gram,
                "Gram solve, Dask and zarr": either_scheduler(client, rivals.gram),
                DASK: either_scheduler(client, rivals.dask_lstsq),
                "dask-ml": {s: rivals.on("threads", rivals.dask_ml, solver=s) for s in _ML_SOLVERS},
            },
        )
    plot(timings)
    seconds = {name.replace("*", ""): timing.median for name, timing in timings.items()}
    goals = []
    for method, reads, lead in [("streaming", 1.4, 12), ("butterfly", 4, 5)]:
        own = seconds[f"{method}, cluster"]
        goals.append((f"{method} on the cluster ÷ bare read", own / seconds[READ], "≤", reads))
        goals.append((f"Dask's lstsq ÷ {method} on the cluster", seconds[DASK] / own, "≥", lead))
    goals.append(("Dask's lstsq ÷ full", seconds[DASK] / timings[FULL].median, "≥", 3))
    goals.append(("passes for statistical", timings[STATISTICAL].result.passes, "≤", 4))
    return f"{results}\n\n{targets(*goals)}"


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
