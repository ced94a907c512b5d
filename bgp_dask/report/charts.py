"""Every chart, described once as marks on axes, from a result's `to_dict` values."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from ..errors import InputError
from ..options import JsonObject
from .layout import number_text, printable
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
from .models import is_glm
from .paths import HELD_OUT_ERROR, chosen_index, held_out_std_error
from .summary import has_sketch_error, intercept_name, targets_of

_BLUE, _ORANGE, _GREY = "#2b7bba", "#d9730d", "#999999"
_COLOURS = (_BLUE, _ORANGE, "#2e9e5b", "#d03030", "#8e63c7", "#a6761d", "#d957ad", "#17a5b5")
_PER_SD = " × SD of its term"
_STANDARDISED = _PER_SD + " ÷ SD of the response"
_ROW_HEIGHT, _PATH_HEIGHT = 16.5, 380
"""The heights, in points, of one named row of a chart and of a penalty path's two panels."""
_MAX_NAMED_ROWS, _NAMES_WHEN_CROWDED = 40, 25
"""A chart with more rows than the first names only as many as the second, to limit its height."""
_MAX_NAME_LENGTH, _MAX_CURVES = 28, 300
_MAX_SPREAD_RATIO = 10
"""Terms whose spreads differ by more are drawn standardised, or one would flatten the others."""


def coefficient_chart(fit: JsonObject, target: JsonObject, features: Any = None) -> Chart:
    """Describe one target's coefficients with their error bars, a row for each.

    The bars are often too short to see, so a second panel shows the errors on a logarithmic axis.
    """
    records, label = _chosen_records(fit, target, features), "coefficient"
    spreads = dict(zip(fit["feature_names"], fit.get("model", {}).get("spreads", ()), strict=False))
    if _in_mixed_units([spreads.get(each["name"]) for each in records if _is_identified(each)]):
        records = [_scaled(each, spreads.get(each["name"], 0)) for each in records]
        label += _PER_SD if is_glm(fit) else _STANDARDISED
    named: Sequence[int] = range(len(records))
    crowded = len(records) > _MAX_NAMED_ROWS
    if crowded:
        records = sorted(records, key=lambda record: -(record["coef"] or 0))
        step = (len(records) - 1) / (_NAMES_WHEN_CROWDED - 1)
        named = [round(k * step) for k in range(_NAMES_WHEN_CROWDED)]
        label += f", sorted; {len(named)} of {len(records):,} are named"
    rows = RowAxis(count=len(records), names={i: _shortened(records[i]["name"]) for i in named})
    zero = ReferenceLine(x=[0], colour=_GREY, size=0.8)
    marks = [zero, *_error_bars(fit, records, crowded), *_coefficient_dots(records, crowded)]
    panels = [
        Panel(Axis(label), rows, marks, share=3),
        Panel(LogAxis("size of each error", max_steps=3), rows, _error_dots(fit, records, crowded)),
    ]
    title = _shortened(target["name"], 2 * _MAX_NAME_LENGTH)
    description = f"The coefficients for {title}, with their error bars"
    return Chart(title, description, panels, _ROW_HEIGHT * len(named))


def convergence_chart(corrections: list[float | None]) -> Chart:
    """Describe how far each refining pass moved the fit, a row for each pass."""
    names = [f"refining pass {i + 1}: {number_text(size, 2)}" for i, size in enumerate(corrections)]
    drawn = {row: size for row, size in enumerate(corrections) if size and math.isfinite(size)}
    x, y = [*drawn.values()], [*drawn]
    panel = Panel(
        LogAxis("change in the fitted values ÷ residual norm"),
        RowAxis(count=len(names), names=dict(enumerate(names))),
        [Line(x, y, colour=_ORANGE, size=0.8), Dots(x, y, name="passes", colour=_ORANGE, size=6)],
    )
    return Chart("", "How far each refining pass moved the fit", [panel], _ROW_HEIGHT * len(names))


def path_chart(path: JsonObject) -> Chart:
    """Describe a penalty path's coefficients above its held-out error, as alpha falls."""
    best, alphas, chosen = path["best"], path["alphas"], chosen_index(path)
    coefs, label = [*zip(*path["coefs"], strict=True)], "coefficient"
    if _in_mixed_units(spreads := best["model"]["spreads"]):
        coefs = [tuple(c * s for c in each) for each, s in zip(coefs, spreads, strict=True)]
        label += _STANDARDISED
    used = [j for j, each in enumerate(coefs) if any(each)]
    used.sort(key=lambda j: (abs(coefs[j][chosen]), max(map(abs, coefs[j]))), reverse=True)

    def curve(name: str, values: Sequence[float], size: float = 1.5, **style: Any) -> Mark:
        if len(alphas) == 1:  # a line through one point would not show
            return Dots(alphas, values, tooltips=[name], size=4 * size, **style)
        return Line(alphas, values, tooltip=name, size=size, **style)

    names = {j: _shortened(path["feature_names"][j]) for j in used[:_MAX_CURVES]}
    colours = dict(zip(used, _COLOURS, strict=False))  # only the largest few are in the legend
    curves = [curve(names[j], coefs[j], 0.5, colour=_GREY) for j in names if j not in colours]
    curves += [curve(names[j], coefs[j], colour=c, label=names[j]) for j, c in colours.items()]
    errors = [(mean, held_out_std_error(path, i)) for i, mean in enumerate(path["cv_error"])]
    outline = [mean - std for mean, std in errors] + [mean + std for mean, std in errors[::-1]]
    rule: JsonObject = {"x": [alphas[chosen]], "name": "chosen", "size": 1, "dashed": True}
    band = "± one standard error over the folds"
    held_out = [
        Area(alphas + alphas[::-1], outline, colour=_BLUE, label=band),
        curve(HELD_OUT_ERROR, path["cv_error"], colour=_BLUE),
        ReferenceLine(**rule, label="least held-out error"),
    ]
    across = LogAxis("alpha", descending=True)
    panels = [
        Panel(across, Axis(label), [*curves, ReferenceLine(**rule)], share=5),
        Panel(across, Axis(HELD_OUT_ERROR), held_out, share=3),
    ]
    title = _shortened(best["target_names"][0], 2 * _MAX_NAME_LENGTH)
    if len(used) > _MAX_CURVES:
        title += f": the {_MAX_CURVES} largest of {len(used):,}"
    description = f"The coefficients and the held-out error against alpha, for {title}"
    return Chart(title, description, panels, _PATH_HEIGHT, stacked=True)


def chosen_target(fit: JsonObject, target: Any) -> JsonObject:
    """Return the figures of the target with this name or position, or of the first one."""
    names = fit["target_names"]
    return targets_of(fit)[0 if target is None else _position("target", target, names, len(names))]


def _chosen_records(fit: JsonObject, target: JsonObject, features: Any) -> list[JsonObject]:
    """Return the records to draw. The intercept is in other units, so it must be asked for."""
    intercept = int(fit["plan"]["intercept"])
    slopes = target["records"][intercept:]
    if features is None:
        return slopes
    choices = slopes + target["records"][:intercept]
    known = fit["feature_names"] + [intercept_name(fit)] * intercept
    several = isinstance(features, Iterable) and not isinstance(features, str)
    if not (wanted := [*features] if several else [features]):
        raise InputError("features is empty. Name some, or leave it out to plot them all.")
    return [choices[_position("feature", one, known, len(slopes))] for one in wanted]


def _error_bars(fit: JsonObject, records: list[JsonObject], crowded: bool) -> list[Mark]:
    def bars(key: str, **style: Any) -> Mark:
        rows = [i for i, record in enumerate(records) if record[key] and None not in record[key]]
        ends = [end for i in rows for end in records[i][key]]
        return Segments(ends, sorted(rows * 2), name=key, **style)

    if not has_sketch_error(fit):
        return [bars("conf_int", colour=_BLUE, label="95% for the population")]
    label, width = "95% for the exact answer (sketch error)", 1.5 if crowded else 6
    inner = bars("interval", colour=_ORANGE, label=label, size=width)
    outer = bars("conf_int", colour=_BLUE, label="95% for the population (both errors)")
    # Crowded bars merge into bands, of which the narrower must be drawn last.
    return [outer, inner] if crowded else [inner, outer]


def _coefficient_dots(records: list[JsonObject], crowded: bool) -> list[Mark]:
    def dots(identified: bool, **style: Any) -> Mark:
        drawn = {
            row: record
            for row, record in enumerate(records)
            if record["coef"] is not None and _is_identified(record) == identified
        }
        tips = [f"{printable(r['name'])}: {number_text(r['coef'])}" for r in drawn.values()]
        x = [record["coef"] for record in drawn.values()]
        return Dots(x, [*drawn], name="coef", tooltips=tips, **style)

    return [
        dots(identified=True, size=1.5 if crowded else 4),
        dots(identified=False, size=6, shape="x", label="not identified: no error bar"),
    ]


def _error_dots(fit: JsonObject, records: list[JsonObject], crowded: bool) -> list[Mark]:
    def dots(key: str, **style: Any) -> Mark:
        # A zero has no place on a logarithmic axis.
        sizes = {row: record[key] for row, record in enumerate(records) if record[key]}
        return Dots([*sizes.values()], [*sizes], name=key, size=2 if crowded else 5, **style)

    sketch = dots("sketch_error", colour=_ORANGE, shape="s", label="sketch error")
    statistical = dots("std_error", colour=_BLUE, label="std error")
    return [sketch, statistical] if has_sketch_error(fit) else [statistical]


def _is_identified(record: JsonObject) -> bool:
    return record["sketch_error"] is not None


def _in_mixed_units(spreads: list[float | None]) -> bool:
    known = [*filter(None, spreads)]
    return None not in spreads and max(known, default=0) > _MAX_SPREAD_RATIO * min(known, default=0)


def _scaled(record: JsonObject, scale: float) -> JsonObject:
    def times(value: Any) -> Any:
        return [*map(times, value)] if isinstance(value, list) else value and value * scale

    keys = ("coef", "sketch_error", "std_error", "interval", "conf_int")
    return record | {key: times(record[key]) for key in keys}


def _position(kind: str, wanted: Any, names: list[str], count: int) -> int:
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, Integral) and not isinstance(wanted, bool):
        position = int(wanted)
        if -count <= position < count:
            return position % count
    raise InputError(
        f"This fit has no {kind} {wanted!r}. Pass a name in {kind}_names, or its position there."
    )


def _shortened(name: str, length: int = _MAX_NAME_LENGTH) -> str:
    """Cut the middle out of a long name, since a category's dummies differ only at the end."""
    name, half = printable(name), length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"
