"""Drawing any chart with matplotlib, which is imported only when a plot is asked for."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from ..errors import InputError, require_extra
from ..options import JsonObject
from .charts import chosen_target, coefficient_chart, path_chart
from .marks import (
    Area,
    Axis,
    Chart,
    Dots,
    Line,
    LogAxis,
    Mark,
    Panel,
    ReferenceLine,
    RowAxis,
    Segments,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AS_PLAIN_TEXT: JsonObject = {"parse_math": False, "usetex": False}
_BESIDE: JsonObject = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
_POINTS_PER_INCH = 72


def coefficient_figure(
    fit_values: JsonObject, *, features: Any = None, target: Any = None, ax: "Axes | None" = None
) -> "Figure":
    """Return a Figure of one target's coefficients, with the sizes of their errors beside them.

    `features` and `target` are names or positions: by default every slope, and the first target.
    Given `ax`, only the coefficients and their bars are drawn, into it.
    """
    chart = coefficient_chart(fit_values, chosen_target(fit_values, target), features)
    if target is None and (count := len(fit_values["target_names"])) > 1:
        remark = f"the first of {count:,} targets; choose with target="
        chart = replace(chart, title=f"{chart.title} ({remark})")
    return chart_figure(chart, ax)


def path_figure(path_values: JsonObject) -> "Figure":
    """Return a Figure of a penalty path's coefficients, above its held-out error."""
    return chart_figure(path_chart(path_values))


def chart_figure(chart: Chart, ax: "Axes | None" = None) -> "Figure":
    """Draw the chart in a new Figure, or only its first panel into `ax`. Return the Figure."""
    if ax is None:
        return _new_figure(chart)
    if not isinstance(ax, require_extra("matplotlib.axes", "plot", "Plotting").Axes):
        raise InputError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")
    _add_legend(ax, ax, _draw_panel(ax, chart, chart.panels[0]), fontsize="small")
    return cast("Figure", ax.figure)


def _new_figure(chart: Chart) -> "Figure":
    pyplot = require_extra("matplotlib.pyplot", "plot", "Plotting")
    count = len(chart.panels)
    shares = [panel.share for panel in chart.panels]
    if chart.stacked:
        grid, inches_around = {"nrows": count, "height_ratios": shares, "sharex": True}, 1.2
    else:  # the legends go below, and need room
        grid, inches_around = {"ncols": count, "width_ratios": shares, "sharey": True}, 1.9
    size = (9, inches_around + chart.height / _POINTS_PER_INCH)
    figure, axes = pyplot.subplots(figsize=size, layout="constrained", squeeze=False, **grid)
    for i, (ax, panel) in enumerate(zip(axes.flat, chart.panels, strict=True)):
        artists = _draw_panel(ax, chart, panel)
        ax.label_outer()
        if chart.stacked:
            _add_legend(ax, ax, artists, frameon=False, **_BESIDE)
        else:
            side = "left" if i == 0 else "right" if i == count - 1 else "center"
            _add_legend(figure, ax, artists, frameon=False, loc=f"outside lower {side}")
    return cast("Figure", figure)


def _draw_panel(ax: "Axes", chart: Chart, panel: Panel) -> list[Any]:
    """Draw a panel, and return the artists that belong in its legend."""
    labelled = []
    for mark in panel.visible_marks():
        artist = _draw_mark(ax, mark)
        if mark.label:
            artist.set_label(mark.label)
            labelled.append(artist)
    _draw_axis(ax, "x", chart, panel.x)
    _draw_axis(ax, "y", chart, panel.y)
    if panel is chart.panels[0]:
        ax.set_title(chart.title, loc="left", **_AS_PLAIN_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    return labelled


def _draw_mark(ax: "Axes", mark: Mark) -> Any:
    from matplotlib import collections, rcParams

    colour = mark.colour or rcParams["text.color"]
    stroke: JsonObject = {"color": colour, "linewidth": mark.size}
    match mark:
        case Dots():
            return ax.plot(mark.x, mark.y, mark.shape, color=colour, markersize=mark.size)[0]
        case Line():
            return ax.plot(mark.x, mark.y, **stroke)[0]
        case Area():
            return ax.fill(mark.x, mark.y, color=colour, alpha=0.25, linewidth=0)[0]
        case ReferenceLine():
            stroke["linestyle"] = "--" if mark.dashed else "-"
            return ax.axvline(mark.x[0], **stroke) if mark.x else ax.axhline(mark.y[0], **stroke)
        case Segments():
            points = [*zip(mark.x, mark.y, strict=True)]
            pairs = [*zip(points[::2], points[1::2], strict=True)]
            return ax.add_collection(collections.LineCollection(pairs, **stroke))


def _draw_axis(ax: "Axes", side: str, chart: Chart, axis: Axis) -> None:
    """Set up the "x" or "y" axis. A linear one is left to scale itself, so that a user can zoom."""
    drawn = ax.xaxis if side == "x" else ax.yaxis
    if axis.label:
        drawn.set_label_text(axis.label, **_AS_PLAIN_TEXT)
    if isinstance(axis, LogAxis):
        start, end, ticks, _ = chart.scale(axis)
        ax.set(**{f"{side}scale": "log"})
        ax.set(**{f"{side}lim": (10.0**start, 10.0**end), f"{side}ticks": [*ticks]})
        drawn.set_minor_formatter("")
    elif isinstance(axis, RowAxis):
        start, end, ticks, _ = chart.scale(axis)
        drawn.set_ticks([*ticks], [*ticks.values()], **_AS_PLAIN_TEXT)
        drawn.grid(color="0.5", alpha=0.15)
        ax.set(**{f"{side}lim": (start, end)}, axisbelow=True)
    else:
        ax.autoscale_view()
        if axis.descending:
            drawn.set_inverted(True)


def _add_legend(holder: Any, ax: "Axes", artists: list[Any], **style: Any) -> None:
    """Give `holder` a legend of these artists, after any that the user has labelled in `ax`."""
    users = [each for each in ax.get_legend_handles_labels()[0] if each not in artists]
    # matplotlib would take a $ in a name for TeX, and hide a name that starts with _. So the legend
    # is made with stand-in labels, and the names are put in afterwards.
    if labels := [each.get_label() for each in users] + ["name"] * len(artists):
        texts = holder.legend(users + artists, labels, **style).get_texts()
        for text, artist in zip(texts[len(users) :], artists, strict=True):
            text.set(text=artist.get_label(), **_AS_PLAIN_TEXT)
