"""The kinds of value that an option can take, and the check of each.

The command line's flags and the service's fields are derived from these kinds. They do not use
pydantic, which is slow to import and refuses NumPy's integers unless it also accepts text.
"""

import math
import numbers
from dataclasses import dataclass
from typing import cast

from .errors import InputError

MAX_FOLDS, MAX_ALPHAS = 100, 1000
_MAX_SEED = 2**256


class Kind:
    """A kind of option value. This base accepts anything, for values that only data can check."""

    def checked(self, name: str, value: object) -> object:
        """Return the value in plain Python types, or raise an InputError that names the option."""
        return value


class ColumnList(Kind):
    """A list of columns, by name or by position."""


class ColumnOrArray(Kind):
    """A column's name, an array, or an array's path."""


class Expression(Kind):
    """Text in the language of formulas."""

    def checked(self, name: str, value: object) -> str:
        if not isinstance(value, str):
            raise InputError(
                f"{name} must be text that names the data's columns; got a {type(value).__name__}."
            )
        return value


class Clusters(ColumnList):
    """The names of one or two columns to cluster the errors by."""

    def checked(self, name: str, value: object) -> list[str]:
        names = [*value] if isinstance(value, list | tuple) else [value]
        if not 0 < len(names) <= 2 or not all(isinstance(each, str) for each in names):
            raise InputError(f"{name} must be a column's name, or a list of two.")
        return [*map(str, names)]


@dataclass(frozen=True)
class Dictionary(Kind):
    """A dict of further options. `example` shows one as JSON."""

    example: str


@dataclass(frozen=True)
class Pair(Kind):
    """Two positive numbers. `names` and `example` show how the command line takes them."""

    names: str
    example: str


class Flag(Kind):
    """True or False."""

    def checked(self, name: str, value: object) -> bool:
        is_numpy_bool = getattr(value, "dtype", None) == "bool" and not hasattr(value, "__len__")
        if not isinstance(value, bool) and not is_numpy_bool:
            raise InputError(f"{name} must be True or False; got {value!r}.")
        return bool(value)


class Choice(Kind):
    """One of a few words. `advice` is added to the refusal of any other."""

    def __init__(self, *choices: str, advice: str = "") -> None:
        self.choices, self.advice = choices, advice

    def checked(self, name: str, value: object) -> str:
        if not isinstance(value, str) or value not in self.choices:
            listed = ", ".join(map(repr, self.choices))
            refusal = f"{name} must be one of {listed}; got {value!r}."
            raise InputError(refusal + " " + self.advice if self.advice else refusal)
        return value


@dataclass(frozen=True)
class Whole(Kind):
    """An integer from `minimum` to `maximum`, inclusive."""

    minimum: int
    maximum: int

    def checked(self, name: str, value: object) -> int:
        is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not is_whole or (number := int(cast(int, value))) < self.minimum:
            raise InputError(
                f"{name} must be a whole number, at least {self.minimum}; got {value!r}."
            )
        if number > self.maximum:
            raise InputError(f"{name} may be at most {self.maximum:,}; got {value!r}.")
        return number


class PowerOfTwo(Whole):
    """A power of two from `minimum` to `maximum`, inclusive."""

    def checked(self, name: str, value: object) -> int:
        number = super().checked(name, value)
        if number & (number - 1):
            below = 1 << (number.bit_length() - 1)
            raise InputError(
                f"{name} must be a power of two, such as {below} or {2 * below}; got {number}."
            )
        return number


@dataclass(frozen=True)
class Real(Kind):
    """A number between `low` and `high`. `with_low` and `with_high` allow those ends too."""

    low: float = -math.inf
    high: float = math.inf
    with_low: bool = False
    with_high: bool = False

    def checked(self, name: str, value: object) -> float:
        low, high = self.low, self.high
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            number = float(value)
            at_closed_end = (self.with_low and number == low) or (self.with_high and number == high)
            if low < number < high or at_closed_end:
                return number
        lower = "<=" if self.with_low else "<"
        upper = "<=" if self.with_high else "<"
        raise InputError(
            f"{name} must be a number with {low:g} {lower} {name} {upper} {high:g}; got {value!r}."
        )


class Folds(Kind):
    """The folds of a cross-validation: their count, or the name of a column of labels."""

    def checked(self, name: str, value: object) -> int | str:
        if isinstance(value, str):
            return value
        if not isinstance(value, numbers.Number):
            raise InputError(
                f"{name} must be a count, or the name of a column of labels in the data; got a "
                f"{type(value).__name__}."
            )
        return Whole(2, MAX_FOLDS).checked(name, value)


class Alphas(Kind):
    """A list of positive penalties, which the check puts in descending order."""

    def checked(self, name: str, value: object) -> list[float]:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple | range) or not 0 < len(value) <= MAX_ALPHAS:
            raise InputError(
                f"{name} must list 1 to {MAX_ALPHAS:,} penalties, as in [1, 0.1, 0.01]."
            )
        if 0 in value:
            raise InputError(f"{name} must be positive. For no penalty at all, fit with regress.")
        return sorted((Real(1e-100, 1e100).checked("alpha", each) for each in value), reverse=True)


FLAG, SEED = Flag(), Whole(0, _MAX_SEED)
