"""The parts from which a chart is described as data: marks, axes and panels.

`charts` describes each chart in these terms. `svg` and `plots` (matplotlib) draw any description.
Sizes are in typographic points, and all text is shown as it is, never as markup.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

from .layout import number_text

_MARGIN = 0.04
"""The room at each end of a numeric axis, as a share of the data's range."""


@dataclass(frozen=True)
class Mark:
    """A shape that is drawn through the points (x[i], y[i]), in the data's own units."""

    x: Sequence[float] = ()
    y: Sequence[float] = ()
    _: KW_ONLY
    name: str = ""
    """The mark's class in SVG, by which a style sheet or a test finds it."""
    label: str = ""
    """The mark's entry in the legend, if it has one."""
    colour: str | None = None
    """The mark's colour, or None for that of the text, which follows a light or dark theme."""
    size: float = 1.5
    """The width of a line, or of a dot."""


@dataclass(frozen=True, kw_only=True)
class Dots(Mark):
    """A circle, a square or a cross at each point."""

    shape: Literal["o", "s", "x"] = "o"
    tooltips: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Line(Mark):
    """A line through the points, in order."""

    tooltip: str = ""


class Segments(Mark):
    """A line from the first point to the second, another from the third to the fourth, etc."""


class Area(Mark):
    """A translucent polygon whose corners are the points."""


@dataclass(frozen=True, kw_only=True)
class ReferenceLine(Mark):
    """A line across the whole panel: vertical if it is given one x, and horizontal if one y."""

    dashed: bool = False


class AxisScale(NamedTuple):
    """An axis that has been fitted to its data, so that it runs from `start` to `end`.

    Those two are in the units that `transform` gives. `ticks` maps values to their labels.
    """

    start: float
    end: float
    ticks: Mapping[float, str]
    transform: Callable[[float], float] = float

    def fraction(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        return (self.transform(value) - self.start) / (self.end - self.start)


@dataclass(frozen=True, eq=False)
class Axis:
    """A linear axis. Panels that are given the same axis object share its range."""

    label: str = ""
    _: KW_ONLY
    descending: bool = False
    max_steps: int = 7
    """The most gaps that there may be between ticks."""

    def scale(self, values: Sequence[float]) -> AxisScale:
        """Return the range and the ticks that show these values."""
        # Relative to a power of ten, so that no difference overflows.
        unit = 10.0 ** max(-300, math.floor(math.log10(max(map(abs, [0, *values])) or 1)))
        low, high = min(values, default=0) / unit, max(values, default=0) / unit
        if high - low < 1e-4:  # one value, or next to it
            low, high = low - 1, high + 1
        power = math.floor(math.log10((high - low) / self.max_steps))
        steps = (multiple * 10.0**power for multiple in (1, 2, 5, 10))
        step = next(step for step in steps if high - low <= self.max_steps * step)
        ticks = [k * step * unit for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
        return self._with_margins(low, high, ticks, lambda value: value / unit, max(4, 2 - power))

    def _with_margins(
        self,
        low: float,
        high: float,
        ticks: list[float],
        transform: Callable[[float], float],
        digits: int,
    ) -> AxisScale:
        margin = _MARGIN * (high - low)
        start, end = sorted([low - margin, high + margin], reverse=self.descending)
        return AxisScale(start, end, {tick: number_text(tick, digits) for tick in ticks}, transform)


class LogAxis(Axis):
    """A logarithmic axis for positive values, which shows at least two powers of ten."""

    def scale(self, values: Sequence[float]) -> AxisScale:
        if not values:
            return AxisScale(0, 1, {}, math.log10)
        low, high = math.log10(min(values)), math.log10(max(values))
        if math.floor(high) <= math.ceil(low):
            low, high = math.floor(low), math.floor(high) + 1
        first, last = math.ceil(low), math.floor(high)
        step = math.ceil((last - first) / self.max_steps)
        powers = range(max(first, -307), min(last, 308) + 1, step)
        return self._with_margins(low, high, [10.0**power for power in powers], math.log10, 4)


@dataclass(frozen=True, eq=False, kw_only=True)
class RowAxis(Axis):
    """A vertical axis of `count` rows, numbered from 0 at the top. `names` labels some or all."""

    count: int
    names: Mapping[float, str]

    def scale(self, values: Sequence[float]) -> AxisScale:
        margin = 0.6 * self.count / len(self.names) if self.names else 1
        return AxisScale(self.count - 1 + margin, -margin, self.names)


@dataclass(frozen=True)
class Panel:
    """A pair of axes, and the marks on them in the order in which they are drawn."""

    x: Axis
    y: Axis
    marks: Sequence[Mark]
    share: float = 1
    """The panel's size relative to the other panels."""

    def visible_marks(self) -> list[Mark]:
        """Return the marks that have any points. The others stay out of the legend too."""
        return [mark for mark in self.marks if mark.x or mark.y]


@dataclass(frozen=True)
class Chart:
    """Panels side by side that share the y axis, or stacked panels that share the x axis."""

    title: str
    description: str
    """What a screen reader says in its place."""
    panels: Sequence[Panel]
    height: float
    """The height of the panels together, without titles, labels and legends."""
    stacked: bool = False

    def scale(self, axis: Axis) -> AxisScale:
        """Return an axis's scale, fitted to the marks of every panel that uses it."""
        xs = [x for p in self.panels if p.x is axis for mark in p.marks for x in mark.x]
        ys = [y for p in self.panels if p.y is axis for mark in p.marks for y in mark.y]
        return axis.scale(xs + ys)
