"""The transforms center, scale, poly and bs, which depend on all the kept rows.

Each first learns some constants. `start` says which summaries of its column a read must compute.
`learn` turns those into the constants, or asks for another read. `apply` then transforms any rows.
`labels` names the columns of a transform that gives several.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .summaries import Quadrature, QuantileSummary
from .syntax import Node
from .tokens import ParseError, suggest_word

Constants = tuple[float, ...]
Summary = Quadrature | QuantileSummary
_MAX_DEGREE, _MAX_KNOTS = 20, 200
"""These bound the columns that one call makes, and the summaries that a read computes for it."""
_PARAMETERS = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": (
        "df",
        "knots",
        "degree",
        "include_intercept",
        "lower_bound",
        "upper_bound",
        "extrapolation",
    ),
}
TRANSFORMS = tuple(_PARAMETERS)
_EXTRAPOLATIONS = ("raise", "clip", "extend")


def is_transform(node: Node) -> bool:
    """Return whether the node is a call of a transform."""
    return node.op == "call" and node.value in _PARAMETERS


def transform_of(node: Node) -> "Scale | Polynomial | Spline":
    """Return the transform that a call describes, after checking its arguments."""
    given = _Arguments(node)
    if node.value == "center":
        return Scale(node.text, centres=True, scales=False, ddof=0)
    if node.value == "scale":
        centres, scales = given.flag("center", True), given.flag("scale", True)
        return Scale(node.text, centres, scales, given.whole("ddof", 1, 0, 2**31))
    if node.value == "poly":
        return Polynomial(node.text, given.whole("degree", 1, 1, _MAX_DEGREE), given.flag("raw"))
    degree = given.whole("degree", 3, 1, _MAX_DEGREE)
    include_intercept = given.flag("include_intercept")
    knots = tuple(sorted(given.numbers("knots")))
    if knots and "df" in given.nodes:
        raise ParseError(node.at, "bs takes df or knots, but not both.")
    min_df = degree + include_intercept  # each inner knot adds one more column
    n_knots = given.whole("df", min_df + len(knots), min_df, min_df + _MAX_KNOTS) - min_df
    low, high = given.number("lower_bound", -math.inf), given.number("upper_bound", math.inf)
    if not low < high:
        raise ParseError(node.at, "lower_bound must be less than upper_bound.")
    extrapolation = given.choice("extrapolation", _EXTRAPOLATIONS)
    return Spline(node.text, degree, include_intercept, n_knots, knots, low, high, extrapolation)


class _Arguments:
    """A transform's arguments after its column, by name. Each must be a literal or a list."""

    def __init__(self, call: Node) -> None:
        names = _PARAMETERS[call.name]
        self.nodes: dict[str, Node] = {}
        if not call.args or call.args[0].op == "keyword":
            raise ParseError(call.at, f"{call.name} takes a column first.")
        for i, node in enumerate(call.args[1:]):
            if node.op != "keyword" and i < len(names):
                name = names[i]
            elif node.op == "keyword" and node.name in names:
                name, node = node.name, node.args[0]
            else:
                hint = suggest_word(node.name, names, "others") if names else ""
                raise ParseError(node.at, f"{call.name} takes no such argument. {hint}".rstrip())
            if name in self.nodes:
                raise ParseError(node.at, f"{name} is given twice.")
            if node.text != "None":
                self.nodes[name] = node

    def flag(self, name: str, default: bool = False) -> bool:
        """Return an argument that must be True or False."""
        return self.choice(name, (default, not default)) is True

    def choice(self, name: str, choices: Sequence[str | bool]) -> str | bool:
        """Return an argument that must be one of `choices`, the first of which is the default."""
        node = self.nodes.get(name)
        if node and node.text not in map(repr, choices):
            raise ParseError(node.at, f"{name} must be {' or '.join(map(repr, choices))}.")
        return cast(str | bool, node.value) if node else choices[0]

    def whole(self, name: str, default: int, least: int, most: int) -> int:
        """Return an argument that must be a whole number from `least` to `most`."""
        value = self.number(name, default)
        if name in self.nodes and not (least <= value <= most and value == int(value)):
            problem = f"{name} must be a whole number from {least} to {most}."
            raise ParseError(self.nodes[name].at, problem)
        return int(value)

    def number(self, name: str, default: float) -> float:
        """Return an argument that must be written as a number."""
        return _number(name, self.nodes[name]) if name in self.nodes else default

    def numbers(self, name: str) -> list[float]:
        """Return an argument that must be a list of numbers, and is empty by default."""
        if (node := self.nodes.get(name)) and (node.op != "list" or len(node.args) > _MAX_KNOTS):
            raise ParseError(node.at, f"{name} must be a list of at most {_MAX_KNOTS} numbers.")
        return [_number(name, each) for each in node.args] if node else []


def _number(name: str, node: Node) -> float:
    if node.op != "literal" or not isinstance(node.value, int | float):
        raise ParseError(node.at, f"{name} must be written as a number.")
    return float(node.value)


@dataclass(frozen=True)
class TransformState:
    """How far a transform has got in learning its constants."""

    summaries: tuple[Summary, ...] = ()
    """The summaries that the next read must compute. There are none once learning is done."""
    constants: Constants = ()
    """The learnt constants, or a spline's working values while summaries are still wanted."""


@dataclass(frozen=True)
class Scale:
    """The transform (x − centre) / scale, for center() and scale().

    Its constants are the centre, which is the mean or 0, and the scale, which is
    √(Σ(x − centre)² / (n − ddof)) over n rows, or 1.
    """

    text: str
    centres: bool
    scales: bool
    ddof: int
    labels = ()

    def start(self) -> TransformState:
        """Ask for the mean and the variance."""
        return TransformState((Quadrature(2),))

    def learn(self, found: TransformState) -> TransformState:
        """Compute the centre and the scale from the moments that a read found."""
        moments = cast(Quadrature, found.summaries[0])
        (mean, *_), spread = moments.recurrence()
        n = moments.masses.sum()
        rms = math.hypot(*spread, 0 if self.centres else mean)  # root mean square of x − centre
        if self.scales and not (rms and n > self.ddof + 0.5):  # n is whole only up to rounding
            raise InputError(f"{self.text} has nothing to scale by, as its values are all equal.")
        scale = rms * math.sqrt(n / (n - self.ddof)) if self.scales else 1.0
        return TransformState(constants=(float(mean) if self.centres else 0.0, scale))

    def apply(self, x: Floats, constants: Constants) -> Floats:
        """Return the centred and scaled values."""
        return (x - constants[0]) / constants[1]


@dataclass(frozen=True)
class Polynomial:
    """The transform poly(): powers of x if `raw`, or else polynomials orthonormal over the rows.

    With n rows, p₀ = 1/√n and bₖ₊₁·pₖ₊₁ = (x − aₖ)·pₖ − bₖ·pₖ₋₁. The constants are n, the a's and
    then the b's, which come from `Quadrature.recurrence`.
    """

    text: str
    degree: int
    raw: bool

    @property
    def labels(self) -> tuple[str, ...]:
        first = 0 if self.raw else 1
        return tuple(str(first + k) for k in range(self.degree))

    def start(self) -> TransformState:
        """Ask for the moments that fix the recurrence. Raw powers need none."""
        return TransformState(() if self.raw else (Quadrature(self.degree + 1),))

    def learn(self, found: TransformState) -> TransformState:
        """Compute the recurrence from the moments that a read found."""
        moments = cast(Quadrature, found.summaries[0])
        diagonal, off_diagonal = moments.recurrence()
        if len(off_diagonal) < self.degree:
            raise InputError(
                f"{self.text} needs {self.degree + 1} distinct values, and the kept rows have "
                f"{len(diagonal)}. Lower its degree."
            )
        rows = round(moments.masses.sum())
        return TransformState(constants=(rows, *diagonal[:-1].tolist(), *off_diagonal.tolist()))

    def apply(self, x: Floats, constants: Constants) -> Floats:
        """Return a column for each degree from 1 up."""
        if self.raw:
            return np.stack([x**k for k in range(1, self.degree + 1)]).T
        diagonal = constants[1 : self.degree + 1]
        off_diagonal = (0, *constants[self.degree + 1 :])
        basis = np.zeros((self.degree + 2, len(x)))  # row k + 1 is pₖ, and row 0 is p₋₁ = 0
        basis[1] = constants[0] ** -0.5
        for k, centre in enumerate(diagonal):
            basis[k + 2] = (
                (x - centre) * basis[k + 1] - off_diagonal[k] * basis[k]
            ) / off_diagonal[k + 1]
        return basis[2:].T


@dataclass(frozen=True)
class Spline:
    """The transform bs(): a B-spline basis.

    Its constants are the lower bound, the inner knots, and the upper bound.
    """

    text: str
    degree: int
    include_intercept: bool
    """Whether the first basis function is kept, so that the basis spans the constant."""
    n_knots: int
    """The number of inner knots. They are at evenly spaced quantiles unless `knots` gives them."""
    knots: Constants
    low: float
    high: float
    extrapolation: str | bool

    @property
    def labels(self) -> tuple[str, ...]:
        first = 0 if self.include_intercept else 1
        return tuple(map(str, range(first, self.n_knots + self.degree + 1)))

    def start(self) -> TransformState:
        """Ask for the values' quantiles, unless the call gives the knots and both bounds."""
        if self.n_knots == len(self.knots) and math.isfinite(self.high - self.low):
            return self._finished(self.low, self.knots, self.high)
        if self.extrapolation == "extend":
            return TransformState((QuantileSummary(),))
        return TransformState((QuantileSummary(self.low, self.high),))

    def learn(self, found: TransformState) -> TransformState:
        """Place the knots at exact quantiles, or ask for another read if those are still in doubt.

        Each read narrows the range in which a knot can lie. Between reads, the constants hold each
        knot's rank in place of the knot.
        """
        summaries = cast(Sequence[QuantileSummary], found.summaries)
        if not found.constants:
            (summary,) = summaries
            if not len(summary.values):
                raise InputError(f"No kept row lies within the bounds of {self.text}.")
            low = self.low if math.isfinite(self.low) else float(summary.values.min())
            high = self.high if math.isfinite(self.high) else float(summary.values.max())
            shares = np.linspace(0, 1, self.n_knots - len(self.knots) + 2)[1:-1]
            ranks = summary.below + shares * (summary.counts.sum() - 1)
            found = replace(found, constants=(low, *ranks.tolist(), high))
            summaries = [summary] * len(ranks)
        low, *ranks, high = found.constants
        pairs = zip(summaries, ranks, strict=True)
        limits = [each.value_bounds(math.floor(rank), math.ceil(rank)) for each, rank in pairs]
        if any(each.error for each in summaries):
            return replace(found, summaries=tuple(QuantileSummary(*each) for each in limits))
        knots = [a + (b - a) * (rank % 1) for (a, b), rank in zip(limits, ranks, strict=True)]
        return self._finished(low, self.knots or knots, high)

    def apply(self, x: Floats, constants: Constants) -> Floats:
        """Return the basis at x, with a row of NaN for a value that it may not extrapolate to."""
        from scipy.interpolate import BSpline  # slow to load

        low, high = constants[0], constants[-1]
        known = np.isfinite(x)
        if self.extrapolation == "raise":
            known &= (x >= low) & (x <= high)
        inside = np.where(known, x.clip(low, high) if self.extrapolation == "clip" else x, low)
        knots = np.pad(constants, self.degree, "edge")
        basis = BSpline.design_matrix(inside, knots, self.degree, extrapolate=True).toarray()
        basis[~known] = np.nan
        first = 0 if self.include_intercept else 1
        return np.asarray(basis[:, first:])

    def _finished(self, low: float, knots: Sequence[float], high: float) -> TransformState:
        if not (low < high and all(low <= knot <= high for knot in knots)):
            raise InputError(
                f"{self.text} spans {low:g} to {high:g}, which must differ and hold its knots."
            )
        return TransformState(constants=(low, *knots, high))
