"""Drawing any chart as inline SVG, which needs no plotting library. Lengths are in pixels."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from html import escape
from typing import NamedTuple

from .marks import Area, Chart, Dots, Line, Mark, Panel, ReferenceLine, RowAxis, Segments

_WIDTH, _LINE_HEIGHT, _PANEL_GAP = 900, 18, 30
_PIXELS_PER_POINT = 4 / 3
_GRID = 'stroke="#8883"'

_Pixel = tuple[float, float]


class _Box(NamedTuple):
    """The edges of a panel, in pixels from the top left corner."""

    left: float
    right: float
    top: float
    bottom: float


def chart_svg(chart: Chart) -> str:
    """Return the chart as an `<svg>` element. Legends go beside stacked panels, or else below."""
    boxes = [*_panel_boxes(chart)]
    parts = [_text(chart.title, boxes[0].left, _LINE_HEIGHT / 2)]
    height = boxes[-1].bottom + 3 * _LINE_HEIGHT
    for panel, box in zip(chart.panels, boxes, strict=True):
        labels_x = not chart.stacked or box is boxes[-1]
        labels_y = chart.stacked or box is boxes[0]
        parts += _panel(chart, panel, box, labels_x, labels_y)
        left, y = box.left, box.bottom + 3 * _LINE_HEIGHT
        if chart.stacked:
            left, y = box.right + _PANEL_GAP / 2, box.top + _LINE_HEIGHT / 2
        for mark in panel.visible_marks():
            if mark.label:
                parts += [_legend_symbol(mark, left, y), _text(mark.label, left + 28, y)]
                y += _LINE_HEIGHT
        height = max(height, y)
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height:.0f}" role="img" font-size="12" fill="currentColor" '
        f'aria-label="{escape(chart.description)}">{"".join(parts)}</svg>'
    )


def _panel_boxes(chart: Chart) -> Iterator[_Box]:
    left = 230 if isinstance(chart.panels[0].y, RowAxis) else 90  # room for names, or for numbers
    right = _WIDTH - (260 if chart.stacked else 20)  # room for the legends, or for the last tick
    top = 24 if chart.title else 0
    bottom = top + _PIXELS_PER_POINT * chart.height
    start, end = map(float, (top, bottom) if chart.stacked else (left, right))
    unit = (end - start - _PANEL_GAP * (len(chart.panels) - 1)) / sum(p.share for p in chart.panels)
    for panel in chart.panels:
        end = start + unit * panel.share
        yield _Box(left, right, start, end) if chart.stacked else _Box(start, end, top, bottom)
        start = end + _PANEL_GAP


def _panel(chart: Chart, panel: Panel, box: _Box, labels_x: bool, labels_y: bool) -> list[str]:
    x_scale, y_scale = chart.scale(panel.x), chart.scale(panel.y)
    left, right, top, bottom = box

    def across(value: float) -> float:
        return left + (right - left) * x_scale.fraction(value)

    def up(value: float) -> float:
        return bottom + (top - bottom) * y_scale.fraction(value)

    x_ticks = {across(value): text for value, text in x_scale.ticks.items()}
    y_ticks = {up(value): text for value, text in y_scale.ticks.items()}
    parts = [_line((x, top), (x, bottom), _GRID) for x in x_ticks]
    parts += [_line((left, y), (right, y), _GRID) for y in y_ticks]
    parts.append(_line((left, bottom), (right, bottom), 'stroke="#888"'))
    parts += _x_labels(panel.x.label, x_ticks, box) if labels_x else []
    parts += _y_labels(panel.y.label, y_ticks, box) if labels_y else []
    for mark in panel.visible_marks():
        xs, ys = [*map(across, mark.x)], [*map(up, mark.y)]
        if isinstance(mark, ReferenceLine):  # it spans the panel along the axis that it lacks
            xs = xs * 2 if xs else [left, right]
            ys = ys * 2 if ys else [top, bottom]
        parts.append(_mark(mark, [*zip(xs, ys, strict=True)]))
    return parts


def _x_labels(label: str, ticks: Mapping[float, str], box: _Box) -> list[str]:
    y, middle = box.bottom + 12, (box.left + box.right) / 2
    texts = "".join(_text(text, x, y, "middle") for x, text in ticks.items())
    return [f'<g class="ticks">{texts}</g>', _text(label, middle, y + _LINE_HEIGHT, "middle")]


def _y_labels(label: str, ticks: Mapping[float, str], box: _Box) -> list[str]:
    turned = f'transform="translate(8 {(box.top + box.bottom) / 2:.1f}) rotate(-90)"'
    texts = [_text(text, box.left - 8, y, "end") for y, text in ticks.items()]
    return [*texts, f"<g {turned}>{_text(label, 0, 0, 'middle')}</g>"]


def _mark(mark: Mark, pixels: list[_Pixel]) -> str:
    colour, size = mark.colour or "currentColor", _PIXELS_PER_POINT * mark.size
    style = f'fill="none" stroke="{colour}" stroke-width="{size:.2g}"'
    match mark:
        case Dots():
            style, tooltips = f'fill="{colour}"', mark.tooltips or [""] * len(pixels)
            dots = zip(pixels, tooltips, strict=True)
            shapes = [_dot(mark.shape, *pixel, size, tooltip) for pixel, tooltip in dots]
        case Line():
            shapes = [f'<polyline points="{_listed(pixels)}">{_title(mark.tooltip)}</polyline>']
        case Area():
            style = f'fill="{colour}" fill-opacity=".25"'
            shapes = [f'<polygon points="{_listed(pixels)}"/>']
        case Segments() | ReferenceLine():
            if isinstance(mark, ReferenceLine) and mark.dashed:
                style += ' stroke-dasharray="4 3"'
            shapes = [*map(_line, pixels[::2], pixels[1::2])]
    return f'<g class="{mark.name}" {style}>{"".join(shapes)}</g>'


def _legend_symbol(mark: Mark, left: float, y: float) -> str:
    right = left + 20
    match mark:
        case Dots():
            return _mark(replace(mark, name="", size=6, tooltips=()), [(left + 10, y)])
        case Area():
            corners = [(left, y - 5), (right, y - 5), (right, y + 5), (left, y + 5)]
            return _mark(replace(mark, name=""), corners)
        case Line():
            mark = replace(mark, tooltip="")
    return _mark(replace(mark, name=""), [(left, y), (right, y)])


def _dot(shape: str, x: float, y: float, size: float, tooltip: str) -> str:
    if shape == "x":
        return _text("×", x, y, "middle")
    if shape == "o":
        return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{size / 2:.2g}">{_title(tooltip)}</circle>'
    place = f'x="{x - size / 2:.1f}" y="{y - size / 2:.1f}"'
    return f'<rect {place} width="{size:.2g}" height="{size:.2g}">{_title(tooltip)}</rect>'


def _text(text: str, x: float, y: float, anchor: str = "start") -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" dy=".35em" text-anchor="{anchor}"'
    return text and f"<text {place}>{escape(text)}</text>"


def _line(start: _Pixel, end: _Pixel, style: str = "") -> str:
    (x1, y1), (x2, y2) = start, end
    return f'<line x1="{x1:.1f}" y1="{y1:.1f}" x2="{x2:.1f}" y2="{y2:.1f}" {style}/>'


def _listed(pixels: list[_Pixel]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pixels)


def _title(tooltip: str) -> str:
    return tooltip and f"<title>{escape(tooltip)}</title>"
