"""BGP beside five other sketches of the same size: the tails of the error, and the time."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import bgp_dask as bgp

from .common import Floats, claim, label, panels, rate_at_most, run
from .problems import Problem, dense, flights, spiky
from .sketches import SKETCHES

DELTA = 0.05
COLOURS = dict(zip(SKETCHES, ["C0", "C9", "C2", "C3", "C1", "C4", "C5"], strict=True))


def errors_over_bound(problem: Problem, m: int, trials: int) -> dict[str, Floats]:
    X = np.column_stack([problem.A, problem.b])
    bound = bgp.plan(problem.n, problem.d, sketch_rows=m).eps / problem.d**0.5
    triangle, found = np.asarray(np.linalg.qr(X, mode="r")), {}
    for name, sketch in SKETCHES.items():
        # Gaussian sketches of X = QR and of R have the same distribution, and R is far smaller.
        rows = triangle if name == "Gaussian" else X
        sketched = (sketch(rows, m, seed) for seed in range(trials))
        answers = (np.linalg.lstsq(SX[:, :-1], SX[:, -1])[0] for SX in sketched)
        found[name] = np.array([problem.error(answer) for answer in answers]) / bound
    return found


def milliseconds(problem: Problem, m: int, repeats: int) -> dict[str, float]:
    """The fastest run on rows already in memory, without the small solve that follows."""
    X = np.column_stack([problem.A, problem.b])
    work: dict[str, Callable[[], Floats]] = {
        name: partial(sketch, X, m, 0) for name, sketch in SKETCHES.items()
    }
    work["exact: XᵀX"] = lambda: X.T @ X
    return {
        name: 1000 * min(timeit.repeat(job, number=1, repeat=1 if name == "Gaussian" else repeats))
        for name, job in work.items()
    }


def draw_tails(ax: Any, errors: dict[str, Floats]) -> None:
    for name, found in errors.items():
        shares = np.arange(len(found), 0, -1) / len(found)
        sizes = np.sort(found).clip(min=1e-3)  # an exact answer is off the left edge
        width = 2.5 if "BGP" in name else 1.2
        ax.step(sizes, shares, color=COLOURS[name], linewidth=width)
    ax.plot([1, 1], [1e-3, 1], "k--", [1e-2, 1e2], [DELTA, DELTA], "k:", linewidth=0.8)
    right = max(1.5, 1.2 * max(found.max() for found in errors.values()))
    ax.set(xscale="log", yscale="log", xlim=(0.1, right), ylim=(0.8 / len(found), 1.2))


def example(small: bool) -> Figure:
    n, m, trials, days = (2**11, 256, 80, 2) if small else (2**16, 2048, 200, 31)
    problems = {"dense": dense(n, 32), "spiky": spiky(n, 32), "flights": flights(days)}
    figure, axes = panels(2, 3, height=3.2)
    broken = {}
    for (data, problem), tails, times in zip(problems.items(), axes, axes[3:], strict=False):
        runs = trials // (8 if small else 2) if data == "flights" else trials
        with threadpool_limits(1):
            errors = errors_over_bound(problem, m, runs)
            taken = milliseconds(problem, m, 1 if small else 7)
        broken[data] = {name: found > 1 for name, found in errors.items()}
        title = f"{data}, {problem.n:,} × {problem.d}"
        print(f"\n{title}, m = {m}, {runs} seeds")
        print(f"{'error ÷ bound:':20}  median     95%   worst  over 1      ms")
        for name, ms in taken.items():
            found = errors.get(name, np.zeros(1))
            figures = [*np.quantile(found, [0.5, 0.95, 1]), np.mean(found > 1), ms]
            print(f"{name:20}" + "".join(f"{figure:8.2f}" for figure in figures))
        draw_tails(tails, errors)
        ticks = [tick for tick in (0.1, 0.3, 1, 3, 10, 30) if tick < tails.get_xlim()[1]]
        label(tails, title, "largest error ÷ BGP's bound", "share of seeds above", ticks)
        colours = [COLOURS.get(name, "0.6") for name in taken]
        bars = times.barh(list(taken), list(taken.values()), color=colours, log=True)
        times.bar_label(bars, [f"{ms:,.{int(ms < 10)}f}" for ms in taken.values()], padding=2)
        times.set(xlim=(0.1, 10 * max(taken.values())), xlabel="milliseconds on one core")
        times.tick_params(labelleft=data == "dense")
        times.invert_yaxis()

    print()
    for name in ("BGP butterfly", "BGP streaming", "SRHT", "Gaussian"):
        met = all(rate_at_most(broken[data][name], DELTA) for data in problems)
        claim(f"{name} meets the bound on all three inputs", met)
    met = all(rate_at_most(over, DELTA) for over in broken["dense"].values())
    claim("every sketch meets it on dense data", met)
    for name in ("CountSketch", "OSNAP, 8 a column", "uniform rows"):
        claim(f"{name} breaks it on spiky data", not rate_at_most(broken["spiky"][name], DELTA))
    return figure


if __name__ == "__main__":
    run(example, "rivals", __doc__)
