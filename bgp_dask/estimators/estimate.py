"""What a fit of a formula holds besides its solution: plain values, and arrays of them."""

from dataclasses import dataclass, field

from ..arrays import Codes, Floats, Mask
from ..formula.spec import Model
from ..options import JsonObject
from ..sources.chunks import Values


@dataclass(frozen=True, eq=False)
class FixedEffect:
    levels: list[Values]
    """For each of its columns, every level's value there. They are sorted."""
    values: Floats
    """What each level adds to a prediction at the shift."""


@dataclass(frozen=True, eq=False)
class Connection:
    """Two effects' levels add up to something known only if they are in the same set."""

    effects: tuple[int, int]
    sets: tuple[Codes, Codes]


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """(x − shift)·slopes + at_shift + the effects + any offset, where `model` makes x of a row."""

    model: Model
    shift: Floats
    slopes: Floats
    at_shift: float
    effects: tuple[FixedEffect, ...] = ()
    connections: tuple[Connection, ...] = ()
    csv_options: JsonObject | None = None


@dataclass(frozen=True, eq=False)
class Errors:
    covariance: Floats | None = None
    """Of the intercept, if any, and the slopes. None if it is classical."""
    clusters: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Penalty:
    """Of a fit that a penalty path chose."""

    alpha: float
    l1_ratio: float
    standardize: bool


@dataclass(frozen=True, eq=False)
class Likelihood:
    deviance: float
    log_likelihood: float
    separated: Mask
    """Whether the intercept, if any, and each slope has no finite estimate."""


@dataclass(frozen=True, eq=False)
class Regression:
    predictor: LinearPredictor
    spreads: Floats
    """Of each column and then the response, about their means or within the effects."""
    errors: Errors
    singletons: int = 0
    r_squared_within: float | None = None
    penalty: Penalty | None = None
    likelihood: Likelihood | None = None
    """Of a GLM."""
