"""The plots of a fit and of a penalty path, drawn by matplotlib."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from ..errors import InputError, MissingExtra, require_extra
from ..options import JsonObject
from .chart import ERROR_AXIS, UNIDENTIFIED, Chart, chart_of, chosen_target, decades
from .paths import ALPHA_AXIS, BAND, CHOSEN, HELD_OUT_AXIS, UNNAMED_COLOUR, path_chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AS_PLAIN_TEXT: JsonObject = {"parse_math": False, "usetex": False}


def coefficient_figure(
    fit_values: JsonObject, *, features: Any = None, target: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """A matplotlib Figure of one target's coefficients, with the sizes of their errors beside them.

    `features` and `target` are names or positions: by default every slope, and the first target.
    Given `ax`, only the coefficients and their bars are drawn, into it.
    """
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingExtra("Plotting", "plot") from error
    chart = chart_of(fit_values, chosen_target(fit_values, target), features)
    if target is None and (count := len(fit_values["target_names"])) > 1:
        remark = f"the first of {count:,} targets; choose with target="
        chart = replace(chart, title=f"{chart.title} ({remark})")
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")
        _draw_coefficients(ax, chart)
        _add_legend(ax, fontsize="small")
        return cast("Figure", ax.figure)

    from matplotlib import pyplot

    size = (9, 1.9 + 0.23 * len(chart.names))
    figure, (left, right) = pyplot.subplots(
        1, 2, figsize=size, width_ratios=(3, 1), layout="constrained"
    )
    _draw_coefficients(left, chart)
    _draw_errors(right, chart)
    _add_legend(left, figure, loc="outside lower left", frameon=False)
    _add_legend(right, figure, loc="outside lower right", frameon=False)
    return figure


def path_figure(path_values: JsonObject) -> "Figure":
    """The coefficients above the held-out error, with the penalty falling to the right."""
    pyplot, chart = require_extra("matplotlib.pyplot", "plot", "Plotting"), path_chart(path_values)
    figure, (upper, lower) = pyplot.subplots(
        2, 1, figsize=(9, 6.5), height_ratios=(5, 3), sharex=True, layout="constrained"
    )
    marker, named = "o" * (len(chart.alphas) == 1), dict[Any, str]()
    for curve in chart.curves:
        style = {"color": curve.colour or UNNAMED_COLOUR, "linewidth": 1.5 if curve.colour else 0.5}
        order = 3 if curve.colour else 2
        (line,) = upper.plot(chart.alphas, curve.values, marker=marker, zorder=order, **style)
        named |= {line: curve.name} if curve.colour else {}
    lower.plot(chart.alphas, chart.errors, marker=marker)
    lower.fill_between(chart.alphas, *chart.band, alpha=0.25, linewidth=0, label=BAND)
    for ax, label in ((upper, chart.value_axis), (lower, HELD_OUT_AXIS)):
        ax.axvline(chart.alphas[chart.chosen], color="0.4", linestyle="--", label=CHOSEN)
        ax.set_ylabel(label)
        ax.spines[["top", "right"]].set_visible(False)
    lower.set(xscale="log", xlabel=ALPHA_AXIS)
    lower.invert_xaxis()
    upper.set_title(chart.title, loc="left", **_AS_PLAIN_TEXT)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "fontsize": "small"}
    _add_legend(lower, **beside)
    if named:  # matplotlib would take a $ in a name for TeX, and hide one that starts with _
        texts = upper.legend([*named], ["name"] * len(named), **beside).get_texts()
        for text, name in zip(texts, named.values(), strict=True):
            text.set(text=name, **_AS_PLAIN_TEXT)
    return cast("Figure", figure)


def _draw_coefficients(ax: "Axes", chart: Chart) -> None:
    from matplotlib import rcParams

    ax.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    for bar in chart.bars:
        if spans := chart.spans(bar):
            width = chart.bar_width(bar)
            ax.hlines(*zip(*spans, strict=True), color=bar.colour, linewidth=width, label=bar.label)
    ink, size = rcParams["text.color"], 1.5 if chart.crowded else 4
    _draw_dots(ax, chart.points(identified=True), "o", color=ink, markersize=size)
    _draw_dots(ax, chart.points(identified=False), "x", color=ink, label=UNIDENTIFIED)
    _set_rows(ax, chart)
    ax.set_yticks(list(chart.names), list(chart.names.values()), **_AS_PLAIN_TEXT)
    ax.set_title(chart.title, loc="left", **_AS_PLAIN_TEXT)
    ax.set_xlabel(chart.value_axis)


def _draw_errors(ax: "Axes", chart: Chart) -> None:
    from matplotlib.ticker import NullFormatter

    for error in chart.errors:
        marker, size = "s" if error.is_sketch else "o", 2 if chart.crowded else 5
        style = {"color": error.colour, "markersize": size, "label": error.label}
        _draw_dots(ax, chart.sizes(error), marker, **style)
    _set_rows(ax, chart)
    ax.set_yticks(list(chart.names), [""] * len(chart.names))
    ax.set_xlabel(ERROR_AXIS)
    sizes = [size for error in chart.errors for _, size in chart.sizes(error)]
    if not sizes:
        ax.set_xticks([])
        return
    ax.set_xscale("log")
    low, high = decades(sizes)
    ax.set_xlim(0.8 * 10.0**low, 1.25 * 10.0**high)
    ax.set_xticks([10.0**power for power in range(low, high + 1, math.ceil((high - low) / 3))])
    ax.xaxis.set_minor_formatter(NullFormatter())


def _draw_dots(ax: "Axes", dots: list[tuple[int, float]], marker: str, **style: Any) -> None:
    if dots:
        rows, values = zip(*dots, strict=True)
        ax.plot(values, rows, marker=marker, linestyle="none", zorder=3, **style)


def _set_rows(ax: "Axes", chart: Chart) -> None:
    margin = 0.6 * len(chart.records) / len(chart.names)
    ax.set_ylim(len(chart.records) - 1 + margin, -margin)
    ax.grid(axis="y", color="0.5", alpha=0.15)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def _add_legend(ax: "Axes", holder: Any = None, **style: Any) -> None:
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        (holder or ax).legend(handles, labels, **style)
