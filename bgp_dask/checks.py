"""Checks of single options. Each returns the value as a plain Python one, or refuses it."""

import numbers
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import InputError

_FRESH_SEED_BITS = 53  # survives a trip through any JSON reader


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise InputError(f"{name} may be at most {most:,}; got {value!r}.")
    return int(value)


def power_of_two(name: str, value: Any, most: int) -> int:
    number = whole_number(name, value, 1, most)
    if number & (number - 1):
        below = 1 << number.bit_length() - 1
        raise InputError(
            f"{name} must be a power of two, such as {below} or {2 * below}; got {number}."
        )
    return number


def real_between(
    name: str,
    value: Any,
    low: float,
    high: float,
    *,
    with_low: bool = False,
    with_high: bool = False,
) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (with_low and number == low) or (with_high and number == high):
            return number
    lower, upper = "<=" if with_low else "<", "<=" if with_high else "<"
    raise InputError(
        f"{name} must be a number with {low:g} {lower} {name} {upper} {high:g}; got {value!r}."
    )


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def seed(name: str, value: Any) -> int:
    return whole_number(name, value, 0, 2**256)


def seed_or_fresh(value: Any) -> int:
    return secrets.randbits(_FRESH_SEED_BITS) if value is None else seed("seed", value)
