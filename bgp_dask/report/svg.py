"""The report's charts as inline SVG, which needs no plotting library."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from html import escape

from .chart import ERROR_AXIS, SKETCH_COLOUR, STATISTICAL_COLOUR, UNIDENTIFIED, Chart, decades
from .layout import number_text, printable
from .paths import ALPHA_AXIS, BAND, CHOSEN, HELD_OUT_AXIS, UNNAMED_COLOUR, PathChart

_WIDTH, _ROW, _LINE = 900, 22, 18
_VALUES, _ERRORS = (230, 680), (710, 880)  # each panel's left and right edge
_ALPHAS, _CURVES, _HELD_OUT = (80, 640), (320, 24), (530, 360)  # left and right; bottom and top
_PIXELS_PER_POINT = 4 / 3


@dataclass(frozen=True)
class _Axis:
    """`place` takes a value to its pixel."""

    edges: tuple[int, int]
    place: Callable[[float], float]
    ticks: list[float]


def coefficient_svg(chart: Chart) -> str:
    bottom, last = _ROW * len(chart.names), max(1, len(chart.records) - 1)

    def height(row: int) -> float:
        return _ROW / 2 + (bottom - _ROW) * row / last

    parts = [_row_label(name, height(row)) for row, name in chart.names.items()]
    parts += _coefficient_panel(chart, height, bottom) + _error_panel(chart, height, bottom)
    legend_lines = max(len(chart.errors), len(chart.bars) + bool(chart.points(identified=False)))
    label = f"The coefficients for {chart.title}, with their error bars"
    return _svg(parts, _legend_height(bottom, legend_lines), label)


def convergence_svg(corrections: list[float | None]) -> str:
    """A row for each refining pass."""
    drawn = {row: size for row, size in enumerate(corrections) if size and math.isfinite(size)}
    axis = _log_axis(list(drawn.values()), (_VALUES[0], _ERRORS[1]), 8)
    bottom = _ROW * len(corrections)
    parts = _frame(axis, bottom, "change in the fitted values ÷ residual norm")
    for row, size in enumerate(corrections):
        parts.append(
            _row_label(f"refining pass {row + 1}: {number_text(size, 2)}", _ROW * (row + 0.5))
        )
    dots = [(axis.place(size), _ROW * (row + 0.5)) for row, size in drawn.items()]
    path = " ".join(f"{x:.1f},{y:.1f}" for x, y in dots)
    parts.append(f'<polyline points="{path}" fill="none" stroke="{SKETCH_COLOUR}"/>')
    parts += [_dot(x, y, 4, SKETCH_COLOUR) for x, y in dots]
    return _svg(parts, _legend_height(bottom, 0), "How far each refining pass moved the fit")


def path_svg(chart: PathChart) -> str:
    """The coefficients above the held-out error, with the penalty falling to the right."""
    across = _log_axis(chart.alphas, _ALPHAS[::-1], 8)
    xs, legend = [*map(across.place, chart.alphas)], _ALPHAS[1] + 16
    parts = _frame(across, _HELD_OUT[0], ALPHA_AXIS)

    def points(axis: _Axis, values: list[float]) -> list[str]:
        return [f"{x:.1f},{axis.place(v):.1f}" for x, v in zip(xs, values, strict=True)]

    def curve(axis: _Axis, values: list[float], colour: str, width: float, tip: str) -> str:
        drawn = points(axis, values)
        return (  # the first point comes twice, so that a path of one alpha is a dot
            f'<polyline points="{" ".join(drawn[:1] + drawn)}" fill="none" stroke="{colour}" '
            f'stroke-width="{width if len(xs) > 1 else 6}" stroke-linecap="round">'
            f"<title>{escape(tip)}</title></polyline>"
        )

    def entry(label: str, y: float, style: str) -> list[str]:
        return [_line(legend, y, legend + 20, y, style), _text(label, legend + 28, y)]

    up = _linear_axis([value for each in chart.curves for value in each.values], _CURVES)
    parts += [*_upright_frame(up, f"{chart.title}: {chart.value_axis}"), '<g class="coefs">']
    for each in chart.curves[::-1]:
        width = 1.8 if each.colour else 0.6
        parts.append(curve(up, each.values, each.colour or UNNAMED_COLOUR, width, each.name))
    parts.append("</g>")
    for line, each in enumerate(each for each in chart.curves if each.colour):
        style = f'stroke="{each.colour}" stroke-width="2"'
        parts += entry(each.name, _CURVES[1] + _LINE * (line + 0.5), style)

    up, blue = _linear_axis([*chart.band[0], *chart.band[1]], _HELD_OUT), STATISTICAL_COLOUR
    band = " ".join(points(up, chart.band[0]) + points(up, chart.band[1])[::-1])
    chosen, dashed = xs[chart.chosen], 'stroke="currentColor" stroke-dasharray="4 3"'
    parts += [
        *_upright_frame(up, HELD_OUT_AXIS),
        f'<g class="cv_error"><polygon points="{band}" fill="{blue}44"/>',
        curve(up, chart.errors, blue, 1.8, HELD_OUT_AXIS) + "</g>",
        _line(chosen, _CURVES[1], chosen, _HELD_OUT[0], f'class="chosen" {dashed}'),
        *entry(BAND, _HELD_OUT[1] + _LINE / 2, f'stroke="{blue}44" stroke-width="10"'),
        *entry(CHOSEN, _HELD_OUT[1] + 1.5 * _LINE, dashed),
    ]
    label = f"The coefficients and the held-out error against alpha, for {chart.title}"
    return _svg(parts, _legend_height(_HELD_OUT[0], 0), label)


def _coefficient_panel(chart: Chart, height: Callable[[int], float], bottom: int) -> list[str]:
    identified, unidentified = chart.points(identified=True), chart.points(identified=False)
    ends = [end for bar in chart.bars for _, *pair in chart.spans(bar) for end in pair]
    axis = _linear_axis(ends + [value for _, value in identified + unidentified], _VALUES)
    parts, left = _frame(axis, bottom, chart.value_axis), _VALUES[0]
    parts.append(_line(axis.place(0), 0, axis.place(0), bottom, 'stroke="#888"'))
    for line, bar in enumerate(chart.bars):
        style = f'stroke="{bar.colour}" stroke-width="{_PIXELS_PER_POINT * chart.bar_width(bar):g}"'
        parts.append(f'<g class="{bar.key}" {style}>')
        for row, low, high in chart.spans(bar):
            parts.append(_line(axis.place(low), height(row), axis.place(high), height(row)))
        y = _legend_height(bottom, line)
        parts += ["</g>", _line(left, y, left + 20, y, style), _text(bar.label, left + 28, y)]
    parts.append('<g class="coef">')
    for row, value in identified:
        tip = f"{printable(chart.records[row]['name'])}: {number_text(value)}"
        radius = 1.3 if chart.crowded else 3
        parts.append(_dot(axis.place(value), height(row), radius, "currentColor", tip))
    parts += [_text("×", axis.place(value), height(row), "middle") for row, value in unidentified]
    parts.append("</g>")
    if unidentified:
        y = _legend_height(bottom, len(chart.bars))
        parts += [_text("×", left + 10, y, "middle"), _text(UNIDENTIFIED, left + 28, y)]
    return parts


def _error_panel(chart: Chart, height: Callable[[int], float], bottom: int) -> list[str]:
    sizes = [size for error in chart.errors for _, size in chart.sizes(error)]
    axis, left = _log_axis(sizes, _ERRORS, 3), _ERRORS[0]
    parts = _frame(axis, bottom, ERROR_AXIS)
    for line, error in enumerate(chart.errors):
        radius = (4.5 if error.is_sketch else 3) * (0.4 if chart.crowded else 1)
        parts.append(f'<g class="{error.key}">')
        for row, size in chart.sizes(error):
            parts.append(_dot(axis.place(size), height(row), radius, error.colour))
        y = _legend_height(bottom, line)
        parts += ["</g>", _dot(left + 5, y, 4, error.colour), _text(error.label, left + 16, y)]
    return parts


def _linear_axis(values: list[float], edges: tuple[int, int]) -> _Axis:
    """It always holds 0. Sizes are taken relative to a power of ten, so that none overflows."""
    unit = 10.0 ** max(-300, math.floor(math.log10(max(map(abs, [0, *values])) or 1)))
    low, high = min([0, *values]) / unit, max([0, *values]) / unit
    if high - low < 1:  # only zeros, or next to it
        low, high = -1, 1
    step = next(step for step in (0.2, 0.5, 1, 2, 5) if high - low <= 7 * step)
    ticks = [k * step * unit for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return _Axis(edges, lambda value: _between(value / unit, low, high, edges), ticks)


def _log_axis(values: list[float], edges: tuple[int, int], most_steps: int) -> _Axis:
    if not values:
        return _Axis(edges, float, [])
    low, high = decades(values)
    marked = range(max(low, -307), min(high, 308) + 1, math.ceil((high - low) / most_steps))
    ticks = [10.0**power for power in marked]
    return _Axis(edges, lambda value: _between(math.log10(value), low, high, edges), ticks)


def _between(value: float, low: float, high: float, edges: tuple[int, int]) -> float:
    margin = math.copysign(10, edges[1] - edges[0])
    left, right = edges[0] + margin, edges[1] - margin
    return left + (right - left) * (value - low) / (high - low)


def _frame(axis: _Axis, bottom: int, label: str) -> list[str]:
    left, right = axis.edges
    parts = [_line(left, bottom, right, bottom, 'stroke="#888"'), '<g class="ticks">']
    for tick in axis.ticks:
        x = axis.place(tick)
        parts += [
            _line(x, 0, x, bottom, 'stroke="#8883"'),
            _text(number_text(tick, 4), x, bottom + 12, "middle"),
        ]
    return [*parts, "</g>", _text(label, (left + right) / 2, bottom + 12 + _LINE, "middle")]


def _upright_frame(axis: _Axis, label: str) -> list[str]:
    (left, right), parts = _ALPHAS, []
    for tick in axis.ticks:
        y = axis.place(tick)
        parts += [
            _line(left, y, right, y, 'stroke="#8883"'),
            _text(number_text(tick, 4), left - 6, y, "end"),
        ]
    return [*parts, _text(label, left, axis.edges[1] - 12)]


def _legend_height(bottom: int, line: int) -> int:
    return bottom + _LINE * (3 + line)


def _row_label(name: str, y: float) -> str:
    return _text(name, _VALUES[0] - 8, y, "end")


def _text(text: str, x: float, y: float, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" dy=".35em" text-anchor="{anchor}">{escape(text)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, style: str = "") -> str:
    return f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" {style}/>'


def _dot(x: float, y: float, radius: float, colour: str, tip: str = "") -> str:
    title = tip and f"<title>{escape(tip)}</title>"
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.2g}" fill="{colour}">{title}</circle>'


def _svg(parts: list[str], height: int, label: str) -> str:
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{escape(label)}" '
        f'font-size="12" fill="currentColor">{"".join(parts)}</svg>'
    )
