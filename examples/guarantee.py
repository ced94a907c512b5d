"""The largest coordinate error beside the bound ε/√d · ‖r‖·‖A†‖, and how often it breaks it."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import Floats, claim, label, panels, rate_at_least, rate_at_most, run
from .problems import Problem, dense, spiky

N, D, DELTA = 2**13, 8, 0.05
INPUTS = {"dense": dense, "spiky": spiky}
ERROR = "largest error ÷ ‖r‖‖A†‖"


def errors_of(problem: Problem, seeds: Iterator[int], trials: int, **sizing: Any) -> Floats:
    # Left to choose, lstsq would solve some of these small problems exactly.
    sizing["sketch_rows"] = bgp.plan(problem.n, problem.d, **sizing).sketch_rows
    fits = (bgp.lstsq(problem.A, problem.b, seed=seed, **sizing) for seed in islice(seeds, trials))
    return np.array([problem.error(fit.coef) for fit in fits])


def sweep(
    ax: Any, seeds: Iterator[int], trials: int, varied: str, values: list[Any], **fixed: Any
) -> None:
    """Varies d or one of plan's options. The bound is for the ε asked for, or else the ε bought."""
    cases: list[dict[str, Any]] = [{"d": D} | fixed | {varied: value} for value in values]
    plans = [bgp.plan(N, **case) for case in cases]
    bounds = np.array(
        [case.get("eps", p.eps) / case["d"] ** 0.5 for case, p in zip(cases, plans, strict=True)]
    )
    ax.loglog(values, bounds, "k--", label="bound")
    for name, make in INPUTS.items():
        problems = [(make(N, sizing.pop("d")), sizing) for sizing in map(dict, cases)]
        errors = np.array([errors_of(p, seeds, trials, **sizing) for p, sizing in problems])
        broken = errors > bounds[:, None]
        claim(
            f"{plans[0].rule} rule, {name}, each {varied}: the bound fails at most {DELTA:.0%} of "
            f"the time ({', '.join(map(str, broken.sum(axis=1)))} of {trials})",
            all(rate_at_most(row, DELTA) for row in broken),
        )
        median, high = np.quantile(errors, [0.5, 1 - DELTA], axis=1)
        (line,) = ax.loglog(values, high, "o-", label=f"{name}, 95th percentile")
        ax.loglog(values, median, ":", color=line.get_color(), label=f"{name}, median")
    print("    m × s:", ", ".join(f"{p.sketch_rows} × {p.pool_size}" for p in plans))


def failure_rates(ax: Any, seeds: Iterator[int], trials: int) -> None:
    """m is fixed and ε is what it buys, so rounding m up to a power of two gives no slack."""
    m, deltas = 512, [0.01, 0.02, 0.05, 0.1, 0.2, 0.4]
    bounds = np.array([bgp.plan(N, D, sketch_rows=m, delta=x).eps for x in deltas]) / D**0.5
    ax.loglog(deltas, deltas, "k--", label="δ")
    for name, make in INPUTS.items():
        broken = errors_of(make(N, D), seeds, trials, sketch_rows=m) > bounds[:, None]
        rates = broken.mean(axis=1)
        claim(
            f"{name}: at δ = {deltas} the bound fails at most δ of the time ({rates.round(4)})",
            all(map(rate_at_most, broken, deltas)),
        )
        claim(f"{name}: at δ = 0.4 it does fail, at least δ/4", rate_at_least(broken[-1], 0.1))
        ax.loglog(deltas, np.where(rates > 0, rates, np.nan), "o-", label=name)
    label(ax, f"Failures against δ (d = {D}, m = {m})", "δ", "share over the bound", deltas)


def example(small: bool) -> Figure:
    figure, (by_m, by_d, by_eps, by_delta, theorem, key) = panels(2, 3)
    seeds, trials, step = count(), 25 if small else 200, 3 if small else 1

    rows = [128, 256, 512, 1024, 2048][::step]
    sweep(by_m, seeds, trials, "sketch_rows", rows)
    label(by_m, f"Against m (d = {D})", "sketch rows m", ERROR, rows)

    columns = [2, 4, 8, 16, 32][::step]
    sweep(by_d, seeds, trials, "d", columns, eps=0.5)
    label(by_d, "Against d (ε = 0.5)", "columns d", ERROR, columns)

    accuracies = [1, 0.5, 0.25, 0.125][::step]
    sweep(by_eps, seeds, trials, "eps", accuracies)
    label(by_eps, f"Against ε (d = {D})", "ε", ERROR, accuracies)

    failure_rates(by_delta, seeds, 100 if small else 2000)

    accuracies = [1, 0.7] if small else [1, 0.7, 0.5]
    sweep(theorem, seeds, 5 if small else 50, "eps", accuracies, d=2, rule="theorem")
    label(theorem, 'rule="theorem" (d = 2)', "ε", ERROR, accuracies)

    key.legend(*by_m.get_legend_handles_labels(), loc="center", frameon=False)
    key.axis("off")
    for ax in (by_m, by_d, by_eps, theorem):
        ax.get_legend().remove()
    return figure


if __name__ == "__main__":
    run(example, "guarantee", __doc__)
