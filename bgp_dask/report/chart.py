"""What the coefficient plot shows, whether matplotlib draws it or SVG does."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from ..errors import InputError
from ..options import JsonObject
from .layout import printable
from .models import is_glm
from .summary import has_sketch_error, intercept_name, targets_of

SKETCH_COLOUR, STATISTICAL_COLOUR = "#d9730d", "#2b7bba"
ERROR_AXIS = "size of each error"
UNIDENTIFIED = "not identified: no error bar"
_PER_SD = " × SD of its term"
STANDARDISED = _PER_SD + " ÷ SD of the response"
_MAX_NAMED, _NAMED_WHEN_CROWDED = 40, 25
_MAX_NAME = 28
_MIXED = 10
"""Terms whose spreads differ by more are in mixed units."""


@dataclass(frozen=True)
class Series:
    """One kind of error: its legend entry, its colour, and its key in a coefficient's record."""

    label: str
    colour: str
    key: str
    is_sketch: bool


_INTERVAL = Series("95% for the exact answer (sketch error)", SKETCH_COLOUR, "interval", True)
_CONF_INT = Series("95% for the population (both errors)", STATISTICAL_COLOUR, "conf_int", False)
_EXACT_CONF_INT = replace(_CONF_INT, label="95% for the population")
_SKETCH_ERROR = Series("sketch error", SKETCH_COLOUR, "sketch_error", True)
_STD_ERROR = Series("std error", STATISTICAL_COLOUR, "std_error", False)


@dataclass(frozen=True)
class Chart:
    """A row for each record, from the top.

    `bars` go around the coefficient. Error bars are often too short to see beside it, so `errors`
    also get a logarithmic axis of their own. `names` labels some or all of the rows.
    """

    title: str
    records: list[JsonObject]
    names: dict[int, str]
    bars: list[Series]
    errors: list[Series]
    standardised: str = ""
    """What the coefficients were multiplied by."""

    @property
    def crowded(self) -> bool:
        return len(self.names) < len(self.records)

    @property
    def value_axis(self) -> str:
        shown = f", sorted; {len(self.names)} of {len(self.records):,} are named"
        return "coefficient" + self.standardised + shown * self.crowded

    def bar_width(self, bar: Series) -> float:
        """In points. The sketch's bar is a band, and the longer one runs through it."""
        return 1.5 if self.crowded or not bar.is_sketch else 6.0

    def points(self, identified: bool) -> list[tuple[int, float]]:
        return [
            (row, record["coef"])
            for row, record in enumerate(self.records)
            if record["coef"] is not None and (record["sketch_error"] is not None) == identified
        ]

    def spans(self, bar: Series) -> list[tuple[int, float, float]]:
        limits = (record[bar.key] for record in self.records)
        return [
            (row, low, high) for row, (low, high) in enumerate(limits) if None not in (low, high)
        ]

    def sizes(self, error: Series) -> list[tuple[int, float]]:
        """Without zeros, which have no place on a logarithmic axis."""
        return [(row, r[error.key]) for row, r in enumerate(self.records) if r[error.key]]


def chart_of(fit: JsonObject, target: JsonObject, features: Any = None) -> Chart:
    """The intercept is in other units than the slopes, so it is drawn only if asked for."""
    intercept = int(fit["plan"]["intercept"])
    records = target["records"][intercept:]
    if features is not None:
        choices = records + target["records"][:intercept]
        known = fit["feature_names"] + [intercept_name(fit)] * intercept
        several = isinstance(features, Iterable) and not isinstance(features, str)
        wanted = features if several else [features]
        records = [choices[_position("feature", one, known, len(records))] for one in wanted]
        if not records:
            raise InputError("features is empty. Name some, or leave it out to plot them all.")
    spreads = dict(zip(fit["feature_names"], fit.get("model", {}).get("spreads", ()), strict=False))
    mixed = in_mixed_units(
        [spreads.get(record["name"]) for record in records if record["sketch_error"] is not None]
    )
    if mixed:
        records = [_scaled(record, spreads.get(record["name"], 0)) for record in records]
    rows: Iterable[int] = range(len(records))
    if len(records) > _MAX_NAMED:
        records = sorted(records, key=lambda record: -(record["coef"] or 0))
        step = (len(records) - 1) / (_NAMED_WHEN_CROWDED - 1)
        rows = (round(k * step) for k in range(_NAMED_WHEN_CROWDED))
    sketched = has_sketch_error(fit)
    bars = [_INTERVAL] * sketched + [_CONF_INT if sketched else _EXACT_CONF_INT] * (
        fit["conf_int"] is not None
    )
    return Chart(
        title=shortened(target["name"], 2 * _MAX_NAME),
        records=records,
        names={row: shortened(records[row]["name"], _MAX_NAME) for row in rows},
        # Crowded bars merge into bands, of which the narrower must be drawn last.
        bars=bars[::-1] if len(records) > _MAX_NAMED else bars,
        errors=[_SKETCH_ERROR] * sketched + [_STD_ERROR],
        standardised=(_PER_SD if is_glm(fit) else STANDARDISED) * mixed,
    )


def in_mixed_units(spreads: list[float | None]) -> bool:
    known = [*filter(None, spreads)]
    return None not in spreads and max(known, default=0) > _MIXED * min(known, default=0)


def _scaled(record: JsonObject, scale: float) -> JsonObject:
    def times(value: Any) -> Any:
        return [*map(times, value)] if isinstance(value, list) else value and value * scale

    keys = ("coef", "sketch_error", "std_error", "interval", "conf_int")
    return record | {key: times(record[key]) for key in keys}


def decades(sizes: list[float]) -> tuple[int, int]:
    """The powers of ten on either side of these sizes."""
    return math.floor(math.log10(min(sizes))), math.floor(math.log10(max(sizes))) + 1


def chosen_target(fit: JsonObject, target: Any) -> JsonObject:
    names = fit["target_names"]
    return targets_of(fit)[0 if target is None else _position("target", target, names, len(names))]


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


def shortened(name: str, length: int) -> str:
    """Cuts the middle, since a category's dummies differ only at the end."""
    name, half = printable(name), length // 2
    return name if len(name) <= length else f"{name[: half - 1]}…{name[-half:]}"
