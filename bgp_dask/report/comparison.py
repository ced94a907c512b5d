"""The demo's output: its two fits beside the exact answer."""

import math
from collections import Counter

from ..options import JsonObject
from .layout import number_text, paragraph, table
from .summary import fit_heading

_MAX_LEVELS_SHOWN = 2


def describe_comparison(fit: JsonObject) -> str:
    """Return the demo's tables and notes, from the values that `run_demo` gives."""
    intercept = (fit["intercept"], fit["intercept_sketch_error"], fit["exact_intercept"])
    low, high = fit["intercept_interval"]
    rows = [
        [fit["target_names"][0], "coef", "sketch error", "exact", "in 95% interval"],
        ["(intercept)", *_figures(*intercept), "yes" if low <= intercept[2] <= high else "no"],
    ]
    held, singles, seen = 0, [], Counter[str]()
    for j, name in enumerate(fit["feature_names"]):
        exact, (low, high) = fit["exact_coef"][j], fit["interval"][j]
        figures = _figures(fit["coef"][j], fit["sketch_error"][j], exact)
        held += low <= exact <= high
        column = name.partition("=")[0]
        seen[column] += 1
        if name in fit["single_flight"]:
            singles.append(name)
        if name in singles or seen[column] <= _MAX_LEVELS_SHOWN:
            rows.append([name, *figures, "yes" if low <= exact <= high else "no"])
    kept = fit["plan"]["sketch_rows"] / fit["n_rows"]
    notes = [
        f"These are {len(rows) - 2} of the {len(fit['coef'])} slopes; --json prints them all. The "
        "sketch error is one standard deviation of a coefficient's distance from the exact one.",
        f"The 95% intervals hold {held} of the {len(fit['coef'])} exact slopes. The dummies of one "
        "category share a baseline, so they tend to hit or miss together.",
        f"{' and '.join(singles)} rests on a single flight, which {1 - kept:.0%} of random samples "
        "as large as this sketch would miss. The sketch keeps it, with an error bar as wide as so "
        "little data deserves.",
    ]
    methods = [
        ["method", "reads", "seconds", "distance from exact"],
        _result("butterfly", fit, fit),
        _result(f"auto ({fit['auto']['plan']['method']})", fit["auto"], fit),
    ]
    advice = (
        f"Both ran on {fit['workers']} workers, once their kernels were loaded. The distance is "
        "the root mean square over the slopes, in standard errors. Use auto when you want the "
        "coefficients. Use a sketch for the paper's guarantee, or to keep a small summary of very "
        "wide data."
    )
    parts = [table(rows), *map(paragraph, notes), table(methods), paragraph(advice)]
    return "\n\n".join([fit_heading(fit), *parts])


def _result(method: str, fit: JsonObject, demo: JsonObject) -> list[str]:
    slopes = zip(fit["coef"], demo["exact_coef"], demo["auto"]["std_error"], strict=True)
    squares = [((coef - exact) / error) ** 2 for coef, exact, error in slopes]
    distance = math.sqrt(sum(squares) / len(squares))
    return [method, str(fit["passes"]), f"{fit['seconds']:.2f}", f"{distance:.2g}"]


def _figures(coef: float, error: float | None, exact: float) -> list[str]:
    return [number_text(coef, 5), number_text(error, 3), number_text(exact, 5)]
