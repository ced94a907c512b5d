"""What every example does: read its options, check its claims, and save its figure."""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import NDArray
from PIL import Image
from scipy.stats import binom

Floats = NDArray[np.floating[Any]]

FALSE_ALARM = 1e-4
"""The chance that one statistical check refutes a true claim. The seeds are fixed as well."""

_refuted: list[str] = []


def run(example: Callable[[bool], Figure], name: str, description: str | None) -> None:
    """Calls example(small). The figure is saved even if a claim fails, to show how."""
    parser = argparse.ArgumentParser(f"python -m examples.{name}", description=description)
    parser.add_argument("--small", action="store_true", help="take seconds, not a minute")
    parser.add_argument("--out", type=Path, default="build", help="the figure's folder")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    figure = example(options.small)
    if options.small:
        figure.suptitle("A --small run: too little data to judge by eye", color="0.4")
    figure.savefig(picture := io.BytesIO(), dpi=100)
    path = options.out / f"{name}.png"
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path)
    print(f"Wrote {path}")
    if _refuted:
        raise SystemExit(f"These claims failed: {'; '.join(_refuted)}")


def claim(text: str, holds: Any) -> None:
    print(f"{'holds' if holds else 'FAILS'}: {text}", flush=True)
    if not holds:
        _refuted.append(text)


def rate_at_most(events: NDArray[np.bool_], rate: float) -> bool:
    """False only if a binomial test rejects it."""
    return bool(binom.sf(events.sum() - 1, events.size, rate) > FALSE_ALARM)


def rate_at_least(events: NDArray[np.bool_], rate: float) -> bool:
    return rate_at_most(~events, 1 - rate)


def claim_intervals_hold(fit: Any, exact: Floats, what: str = "the") -> None:
    low, high = fit.interval(1 - FALSE_ALARM, simultaneous=True).T
    claim(
        f"{what} intervals hold all {len(exact)} exact slopes",
        all((low <= exact) & (exact <= high)),
    )


def panels(rows: int, columns: int, height: float = 3.5) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(11, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(ax: Any, title: str, x: str, y: str = "", ticks: Any = None) -> None:
    ax.set_title(title, loc="left", fontsize=11)
    ax.set(xlabel=x, ylabel=y)
    if ticks is not None:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xticks([], minor=True)
    if ax.get_yscale() == "log":
        ax.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.yaxis.set_major_formatter("{x:g}")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize=9)
