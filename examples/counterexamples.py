"""The paper's two sketches that miss the coordinate-wise guarantee, and BGP on the same inputs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import hadamard
from scipy.stats import mannwhitneyu

import bgp_dask as bgp

from .common import FALSE_ALARM, Floats, claim, label, panels, rate_at_least, rate_at_most, run

RHO = ALPHA = 1 / 20
EPS, DELTA, LARGE = 0.1, 0.05, 3 / 7


def bgp_errors(A: Floats, b: Floats, m: int, trials: int) -> Floats:
    """The error of the first coordinate. In both problems x* = 0, and ‖r‖ = ‖A†‖ = 1."""
    seeds = range(m * trials, (m + 1) * trials)
    return np.abs([bgp.lstsq(A, b, sketch_rows=m, seed=seed).coef[0] for seed in seeds])


def bad_embedding(d: int, rng: np.random.Generator) -> Floats:
    """The root of a matrix that ties the first coordinate to the residual through a random v."""
    v = np.r_[0, rng.normal(size=d - 1), 0]
    tie = np.outer(np.r_[-RHO, np.zeros(d - 1), ALPHA], v / np.linalg.norm(v))
    values, vectors = np.linalg.eigh(np.eye(d + 1) + tie + tie.T)
    return vectors * np.sqrt(values) @ vectors.T


def an_embedding_is_not_enough(ax: Any, small: bool) -> None:
    """A is the first d columns of the identity, and b is the last."""
    rng, columns = np.random.default_rng(0), [2, 8, 32, 128] + [512, 2048] * (not small)
    sketches = [bad_embedding(d, rng) for d in columns]
    distortion = max(abs(np.linalg.eigvalsh(S) - 1).max() for S in sketches)
    claim(
        f"the embedding's singular values are within 1 ± 0.1 ({distortion:.3f})", distortion < 0.1
    )
    stuck = [abs(np.linalg.lstsq(S[:, :-1], S[:, -1])[0][0]) for S in sketches]
    constant = ALPHA * RHO / (1 - RHO**2)
    claim(f"its error is {constant:.6f} at every d", np.allclose(stuck, constant, 1e-9, 0))

    narrow, trials = ([2, 16], 40) if small else ([2, 4, 8, 16, 32, 64], 50)
    rows = [bgp.plan(d + 1, d, eps=EPS).sketch_rows for d in narrow]
    errors = [
        bgp_errors(np.eye(d + 1, d), np.eye(d + 1)[d], m, trials)
        for d, m in zip(narrow, rows, strict=True)
    ]
    claim(
        f"BGP meets ε/√d at ε = {EPS} and d = {narrow}, with m = {rows}",
        all(rate_at_most(e > EPS / d**0.5, DELTA) for e, d in zip(errors, narrow, strict=True)),
    )
    medians = np.median(errors, axis=1)
    claim(
        f"BGP's error shrinks with d (medians {medians.round(4)})",
        mannwhitneyu(errors[0], errors[-1], alternative="greater").pvalue < FALSE_ALARM,
    )
    ax.loglog(columns, EPS / np.sqrt(columns), "k--", label=f"ε/√d at ε = {EPS}")
    ax.loglog(columns, stuck, "s-", color="C3", label="the embedding")
    ax.loglog(narrow, medians, "o-", label="BGP, median")
    label(ax, "An embedding is not enough", "columns d", "error of the first coordinate", columns)


def gaussian_first_error(H: Floats, Ab: Floats, m: int, rng: np.random.Generator) -> float:
    """S = P·H·D_γ/√m, where P samples m rows with replacement."""
    mixed = H @ (rng.normal(size=(len(Ab), 1)) * Ab)
    Su, Sr = mixed[rng.integers(len(Ab), size=m)].T / np.sqrt(m)
    return abs(Su @ Sr / (Su @ Su))


def the_gaussians_must_come_second(by_rate: Any, by_size: Any, small: bool) -> None:
    """A is (e₁ + e₂)/√2, and b is (e₁ − e₂)/√2."""
    n, rng = 256, np.random.default_rng(0)
    rows, trials = ([16, 256], 100) if small else ([16, 64, 256, 1024, 4096], 1000)
    H, Ab = hadamard(n, dtype=float), np.eye(n, 2) @ [[1, 1], [1, -1]] / np.sqrt(2)
    first = np.array([[gaussian_first_error(H, Ab, m, rng) for _ in range(trials)] for m in rows])
    ours = np.array([bgp_errors(Ab[:, :1], Ab[:, 1], m, trials) for m in rows])
    least = 0.59 * (1 - 2 * np.exp(-np.array(rows) / 8))
    claim(
        f"with the Gaussians first, the error is 3/7 or more at least 0.59(1 − 2e^(−m/8)) of the "
        f"time ({(first >= LARGE).mean(axis=1)} at m = {rows})",
        all(map(rate_at_least, first >= LARGE, least)),
    )
    bounds = [bgp.plan(n, 1, sketch_rows=m).eps for m in rows]
    claim(
        f"BGP meets its bound, which falls to {bounds[-1]:.3f} "
        f"(3/7 or more: {(ours >= LARGE).mean(axis=1)})",
        all(rate_at_most(e > bound, DELTA) for e, bound in zip(ours, bounds, strict=True)),
    )
    by_rate.semilogx(rows, least, "k--", label="0.59(1 − 2e^(−m/8))")
    for errors, name, style in [(first, "Gaussians first", "C3s-"), (ours, "BGP", "C0o-")]:
        by_rate.semilogx(rows, (errors >= LARGE).mean(axis=1), style, label=name)
        by_size.loglog(rows, np.median(errors, axis=1), style, label=name)
    label(by_rate, "Gaussians before the transform", "sketch rows m", "share of errors ≥ 3/7", rows)
    label(by_size, "More rows do not help them", "sketch rows m", "median error", rows)


def example(small: bool) -> Figure:
    figure, (left, middle, right) = panels(1, 3, height=3.8)
    an_embedding_is_not_enough(left, small)
    the_gaussians_must_come_second(middle, right, small)
    return figure


if __name__ == "__main__":
    run(example, "counterexamples", __doc__)
