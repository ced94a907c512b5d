"""A chart that the package does not know is drawn by both renderers, on sound axes."""

from xml.etree import ElementTree

import matplotlib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

from bgp_dask.report.marks import (
    Area,
    Axis,
    Chart,
    Dots,
    Line,
    LogAxis,
    Panel,
    ReferenceLine,
    Segments,
)
from bgp_dask.report.plots import chart_figure
from bgp_dask.report.svg import chart_svg


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_both_renderers_draw_every_kind_of_mark(stacked, count):
    marks = [
        Area([-1, 0, 1], [1, 3, 1], label="_area"),
        Line([-1, 1], [1, 3], label="<line>"),
        Segments([0, 0, 1, 1], [1, 2, 2, 3], name="bars", label="$\\bars{$"),
        Dots([0, 1], [1.5, 2.5], shape="s", label="dots"),
        ReferenceLine(y=[0], name="level", label="rule"),
        Dots(label="empty"),
    ]
    labels = [mark.label for mark in marks[:-1]] * count
    chart = Chart("title", "", [Panel(Axis("x"), Axis("y"), marks)] * count, 300, stacked)

    svg = ElementTree.fromstring(chart_svg(chart))
    assert [each.text for each in svg.iter("text") if each.text in {*labels, "empty"}] == labels
    assert len(svg.findall("g[@class='bars']/line")) == 2 * count
    level = svg.find("g[@class='level']/line")
    assert level.get("y1") == level.get("y2")

    matplotlib.use("agg")
    (figure := chart_figure(chart)).canvas.draw()
    legends = figure.legends or [ax.get_legend() for ax in figure.axes]
    assert [text.get_text() for legend in legends for text in legend.get_texts()] == labels
    assert figure.axes[0].get_ylim()[0] <= 0
    pyplot.close(figure)


@given(
    st.tuples(st.just(Axis), st.lists(st.floats(-1e307, 1e307), min_size=1))
    | st.tuples(st.just(LogAxis), st.lists(st.floats(1e-306, 1e307), min_size=1)),
    st.booleans(),
)
def test_an_axis_holds_its_values_and_distinct_ticks(case, descending):
    kind, values = case
    scale = kind(descending=descending).scale(values)
    assert all(0 < scale.fraction(value) < 1 for value in [*values, *scale.ticks])
    assert 2 <= len(scale.ticks) == len(set(scale.ticks.values())) <= 8
