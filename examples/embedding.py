"""The subspace embedding: ‖UᵀSᵀSU − I‖ against m, for U with orthonormal columns."""

from itertools import count, islice, product

import numpy as np
from matplotlib.figure import Figure

import bgp_dask as bgp

from .common import Floats, claim, label, panels, rate_at_most, run
from .problems import dense, spiky

DELTA = 0.05
# Streaming gets the smallest default pool, and so the most segments.
METHODS = {"butterfly": (None, "o-"), "streaming": (4, "x:")}


def distortion(U: Floats, plan: bgp.Plan, seed: int) -> float:
    sketch = bgp.apply_sketch(U, plan, seed=seed).compute()
    return float(abs(np.linalg.eigvalsh(sketch.T @ sketch) - 1).max())


def gaussian_bound(d: int, m: Floats) -> Floats:
    """A dense Gaussian sketch's singular values are within 1 ± (√d + t)/√m, but for 2e^(−t²/2)."""
    return (1 + (np.sqrt(d) + np.sqrt(2 * np.log(2 / DELTA))) / np.sqrt(m)) ** 2 - 1


def example(small: bool) -> Figure:
    n, trials, columns = (2**13, 25, [16]) if small else (2**15, 100, [4, 32])
    rows = np.array([128, 2048] if small else [128, 256, 512, 1024, 2048, 4096])
    (figure, axes), seeds = panels(1, 2, height=4.2), count()
    for (ax, make), d in product(zip(axes, (dense, spiky), strict=True), columns):
        U, colour = np.linalg.qr(make(n, d).A)[0], f"C{columns.index(d)}"
        bounds = gaussian_bound(d, rows)
        ax.loglog(rows, bounds, "--", color=colour, label=f"d = {d}, Gaussian bound")
        for method, (pool, style) in METHODS.items():
            plans = [bgp.plan(n, d, sketch_rows=m, pool_size=pool, method=method) for m in rows]
            found = np.array([[distortion(U, p, s) for s in islice(seeds, trials)] for p in plans])
            case, over = f"{make.__name__}, d = {d}, {method}", found > bounds[:, None]
            claim(
                f"{case}: the Gaussian bound holds (over it: {over.sum(axis=1)} of {trials})",
                all(rate_at_most(row, DELTA) for row in over),
            )
            slope = np.polyfit(np.log(rows), np.log(np.median(found, axis=1)), 1)[0]
            claim(f"{case}: the median falls like 1/√m (m^{slope:.2f})", -2 / 3 < slope < -1 / 3)
            high = np.quantile(found, 1 - DELTA, axis=1)
            ax.loglog(rows, high, style, color=colour, label=f"d = {d}, {method}")
        label(
            ax,
            f"{make.__name__.title()} subspace",
            "sketch rows m",
            "distortion, 95th percentile",
            rows,
        )
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    for ax in axes:
        ax.get_legend().remove()
    return figure


if __name__ == "__main__":
    run(example, "embedding", __doc__)
