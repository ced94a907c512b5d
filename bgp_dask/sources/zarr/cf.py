"""The CF (Climate and Forecast) conventions, by which attributes say what stored numbers mean."""

import base64
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from ...errors import InputError, warn
from ...messages import LEAVE_IT_OUT
from ...options import JsonObject

_SECONDS = {
    "day": 86400.0,
    "d": 86400.0,
    "hour": 3600.0,
    "hr": 3600.0,
    "h": 3600.0,
    "minute": 60.0,
    "min": 60.0,
    "second": 1.0,
    "sec": 1.0,
    "": 1.0,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
_SINCE = re.compile(
    r"(\w+) +since +(\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?(?:[ T]+(\d\d?)(?::(\d\d?)(?::([\d.]+))?)?)?"
    r" *(?:Z|UTC|GMT)?(?: *([-+]|(?<= ))(\d\d??):?(\d\d)?)?",
    re.IGNORECASE,
)
_AUXILIARY_ATTRIBUTES = (
    "coordinates bounds grid_mapping climatology cell_measures formula_terms geometry "
    "node_coordinates node_count part_node_count interior_ring"
)
_PACKING = {"scale_factor": 1, "add_offset": 0}
_FIRST_GREGORIAN_DAY = np.datetime64("1582-10-15")
_NOT_A_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Decoding:
    """The rule that turns an array's stored numbers into its values.

    value = (stored × scale + offset) × unit_seconds + epoch
    """

    markers: tuple[Any, ...] = ()
    """The stored values that stand for a missing one."""
    integers: str = ""
    """The true kind of the integers, "u" or "i", if _Unsigned says it is not the stored one."""
    valid: tuple[float, float] = (-math.inf, math.inf)
    """The limits, before scaling, outside which a value is missing too."""
    scale: float = 1.0
    offset: float = 0.0
    unit_seconds: float = 1.0
    epoch: float | None = None
    """For times, the seconds from 1970 to the moment that they count from."""

    @property
    def changes_nothing(self) -> bool:
        return self == Decoding()

    def apply(self, stored: np.ndarray) -> np.ndarray:
        """Return the decoded values. Missing ones are found before scaling, and become NaN."""
        if self.changes_nothing:
            return stored
        numbers = stored.view(_intended_dtype(stored.dtype, self.integers))
        values = numbers.astype(np.float64)
        for marker in self.markers:
            values[stored == marker] = np.nan
            if self.integers:
                values[numbers == marker] = np.nan
        if self.valid != Decoding.valid:
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan
        for factor, term in ((self.scale, self.offset), (self.unit_seconds, self.epoch)):
            if factor != 1:
                values *= factor
            if term:
                values += term
        return values


def decoding_of(described: str, array: zarr.Array) -> Decoding:
    """Return the decoding that an array's attributes describe."""
    attributes: JsonObject = dict(array.attrs)
    if array.dtype.kind not in "iuf":
        return Decoding()
    try:
        unit_seconds, epoch = _time_scale(described, attributes)
        markers = _markers(described, array)
        is_time = epoch is not None or "timedelta" in str(attributes.get("dtype"))
        if is_time and array.dtype == np.int64:
            markers += (_NOT_A_TIME,)
        return Decoding(
            markers=markers,
            integers=_integers(array.dtype, attributes),
            valid=valid_range(array.dtype, attributes) if epoch is None else Decoding.valid,
            scale=np.asarray(attributes.get("scale_factor", 1), np.float64).item(),
            offset=np.asarray(attributes.get("add_offset", 0), np.float64).item(),
            unit_seconds=unit_seconds,
            epoch=epoch,
        )
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The CF attributes of {described} cannot be decoded ({error}). Correct its "
            "_FillValue, missing_value, scale_factor, add_offset or units."
        ) from error


def auxiliary_variables(attributes: Mapping[str, object]) -> list[str]:
    """Return the variables that these attributes name as describing the grid."""
    words = [
        w for key in _AUXILIARY_ATTRIBUTES.split() for w in str(attributes.get(key, "")).split()
    ]
    mappings = str(attributes.get("grid_mapping", "")).replace(":", " ").split()
    return [*(word for word in words if not word.endswith(":")), *mappings]


def valid_range(stored: np.dtype, attributes: JsonObject) -> tuple[float, float]:
    """Return the limits of valid values before scaling. Limits that are not numbers are ignored."""
    stated = [attributes.get("valid_min", -math.inf), attributes.get("valid_max", math.inf)]
    try:
        low, high = (np.asarray(each).item() for each in attributes.get("valid_range", stated))
        limits = np.array([low, high], np.float64)
    except (TypeError, ValueError):
        return Decoding.valid
    intended = _intended_dtype(stored, _integers(stored, attributes))
    if intended.kind == "f":
        with np.errstate(over="ignore"):
            limits = limits.astype(intended).astype(np.float64)
    elif intended.kind in "iu":
        known, whole = np.isfinite(limits), np.iinfo(intended)
        if intended != stored:  # the limits may be written in the stored type
            limits -= np.sign(limits) * 2.0**whole.bits * (known & ~_within(limits, whole))
        if any(isinstance(each, float) and math.isfinite(each) for each in (low, high)):
            # Against the conventions, many files give limits of the unpacked type and units.
            scale, offset = (np.asarray(attributes.get(k, v)).item() for k, v in _PACKING.items())
            packed = (limits - offset) / scale
            is_packed = _within(limits[known], whole).all() and not (limits[known] % 1).any()
            if (scale, offset) != (1, 0) and (_within(packed[known], whole).all() or not is_packed):
                limits = np.sort(np.round(packed))
    return (float(limits[0]), float(limits[1])) if limits[0] < limits[1] else Decoding.valid


def _within(values: np.ndarray, whole: np.iinfo) -> np.ndarray:
    return (values > whole.min - 1) & (values < whole.max + 1)


def _integers(stored: np.dtype, attributes: JsonObject) -> str:
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), "")
    return kind if {kind, stored.kind} == {"u", "i"} else ""


def _intended_dtype(stored: np.dtype, integers: str) -> np.dtype:
    return np.dtype(stored.str.replace(stored.kind, integers)) if integers else stored


def _markers(described: str, array: zarr.Array) -> tuple[Any, ...]:
    attributes: JsonObject = dict(array.attrs)
    stated = [attributes.get(name) for name in ("_FillValue", "missing_value")]
    # In format 2, xarray has nowhere but the storage fill value to keep _FillValue. But 0 is also
    # what zarr puts there unasked, so it never masks anything.
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and stated[0] is None:
        stated[0] = array.fill_value or None
        if array.fill_value == 0 and "scale_factor" in attributes:
            warn(
                f"{described} is packed, and its storage fill value is 0. Zeros are read as data. "
                "If they mark missing values, give it the attribute _FillValue."
            )
    listed = [m for some in stated for m in (some if isinstance(some, list | tuple) else [some])]
    numbers = [_number(marker) for marker in listed if marker is not None]
    if array.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return tuple(array.dtype.type(number) for number in numbers if number == number)
    return tuple(number for number in numbers if number == number)


def _number(marker: Any) -> Any:
    if not isinstance(marker, str):
        return np.asarray(marker).item()
    if len(marker) == 12 and marker.endswith("="):  # how xarray writes a float in format 3
        return np.frombuffer(base64.b64decode(marker), "<f8").item()
    return float(marker)


def _time_scale(described: str, attributes: JsonObject) -> tuple[float, float | None]:
    units = str(attributes.get("units", "")).strip()
    if "timedelta" in str(attributes.get("dtype")):
        return _SECONDS.get(units.removesuffix("s"), 1.0), None
    if not re.search(r" since +\d", units, re.IGNORECASE):
        return 1.0, None
    match, calendar = _SINCE.fullmatch(units), str(attributes.get("calendar", "standard")).lower()
    if match and (unit := match[1].lower().removesuffix("s")) in _SECONDS:
        day = np.datetime64(f"{match[2]:0>4}-{match[3] or 1:0>2}-{match[4] or 1:0>2}")
        if calendar == "proleptic_gregorian" or (
            calendar in ("standard", "gregorian") and day >= _FIRST_GREGORIAN_DAY
        ):
            hour, minute, second = (float(part or 0) for part in match.group(5, 6, 7))
            sign = -1 if match[8] == "-" else 1
            zone = sign * (3600 * int(match[9] or 0) + 60 * int(match[10] or 0))
            clock = 3600 * hour + 60 * minute + second - zone
            return _SECONDS[unit], 86400.0 * float(day.astype(np.int64)) + clock
    raise InputError(
        f"{described} counts {units!r} in the {calendar} calendar, which has no exact seconds "
        "since 1970. Convert it to plain numbers, or " + LEAVE_IT_OUT + "."
    )
