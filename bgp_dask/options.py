"""Every option, declared once. The command line's flags and the service's fields derive from it."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

from .checks import (
    FLAG,
    SEED,
    Alphas,
    Choice,
    Clusters,
    ColumnList,
    ColumnOrArray,
    Dictionary,
    Expression,
    Folds,
    Kind,
    Pair,
    PowerOfTwo,
    Real,
)
from .messages import setting

JsonObject = dict[str, Any]
ColumnNames = str | int | Iterable[str | int]
FORMULA_METHODS = ("auto", "gram", "progressive")
SKETCH_METHODS = ("butterfly", "streaming")
STORED_METHODS = (*SKETCH_METHODS, "gram")
MAX_ROWS = 2**60
_FRESH_SEED_BITS = 53
"""A seed of this many bits stays exact in a JSON reader that holds every number as a float64."""


class Option(NamedTuple):
    """One option's declaration, from which a flag or a request's field is made."""

    name: str
    default: object
    """The default on the command line and in the service."""
    kind: Kind
    help: str
    group: str
    secret: bool
    """Whether it may hold credentials, which the service neither takes nor stores."""


def _option(
    default: object,
    kind: Kind,
    help: str,
    *,
    secret: bool = False,
    front_door_default: object = None,
) -> Any:
    """Declare a field. `front_door_default` replaces `default` in the command and the service."""
    if front_door_default is None:
        front_door_default = default
    metadata = {"default": front_door_default, "kind": kind, "help": help, "secret": secret}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, repr=False, eq=False)
class Options:
    """A record of options, each of which is checked as the record is made."""

    group: ClassVar[str]

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                object.__setattr__(self, each.name, each.metadata["kind"].checked(each.name, value))

    @classmethod
    def taken_from(cls, given: JsonObject) -> Self:
        """Make the record from its own options in `given`, and remove those from `given`."""
        return cls(**{f.name: given.pop(f.name) for f in fields(cls) if f.name in given})


@dataclass(frozen=True, repr=False, eq=False)
class ReadOptions(Options):
    """Options for how a source is read. They may change when a stored sketch is updated."""

    group = "Data"
    missing: str = _option(
        "raise", Choice("raise", "drop"), "What to do about a missing value's row."
    )
    absent_chunks: str = _option(
        "warn", Choice("warn", "raise", "fill"), "What to do about unwritten chunks."
    )
    csv_options: JsonObject | None = _option(
        None, Dictionary('{"decimal": ","}'), "Settles what a CSV file leaves ambiguous."
    )
    storage_options: JsonObject | None = _option(
        None, Dictionary('{"anon": true}'), "fsspec options for URLs.", secret=True
    )


@dataclass(frozen=True, repr=False, eq=False)
class DataOptions(ReadOptions):
    """Options for how a source's columns become a design matrix."""

    features: ColumnNames | None = _option(
        None, ColumnList(), "The columns to use. Default: all but the targets."
    )
    categorical: ColumnNames | None = _option(
        None, ColumnList(), "Columns to turn into dummies, besides text."
    )
    weights: object = _option(None, ColumnOrArray(), "Precision weights, one per row.")
    intercept: bool = _option(False, FLAG, "Fit a constant too.", front_door_default=True)


@dataclass(frozen=True, repr=False, eq=False)
class SizeOptions(Options):
    """Options that choose the method, and the size of its sketch."""

    group = "Sketch"
    eps: float | None = _option(
        None, Real(0, 1, with_high=True), "Accuracy, in (0, 1]. Default: from the shape."
    )
    delta: float = _option(0.05, Real(0, 0.5), "The chance, in (0, 0.5), that the bound fails.")
    sketch_rows: int | None = _option(
        None, PowerOfTwo(1, 2**31), "The sketch's rows: a power of two."
    )
    pool_size: int | None = _option(
        None, PowerOfTwo(1, MAX_ROWS), "Rows pooled into each: a power of two."
    )
    rule: str = _option("calibrated", Choice("calibrated", "theorem"), "How sizes are chosen.")
    constants: tuple[float, float] | None = _option(
        None, Pair("C,C0", "2,0.4"), "For the theorem rule."
    )
    method: str | None = _option(
        None,
        Choice(*FORMULA_METHODS, *SKETCH_METHODS),
        "Default: auto if accuracy is asked for, and otherwise butterfly.",
    )

    @property
    def names_a_size(self) -> bool:
        """Whether the caller chose the sketch's size, or the rule for it."""
        return bool(self.eps or self.sketch_rows or self.pool_size) or self.rule != "calibrated"


@dataclass(frozen=True, repr=False, eq=False)
class FitOptions(Options):
    """Options for the ridge penalty, the accuracy and the standard errors of a fit."""

    group = "Model"
    ridge: float = _option(0.0, Real(0, with_low=True), "A penalty on the slopes' squared norm.")
    accuracy: str = _option(
        "sketch", Choice("sketch", "statistical", "full"), "How close to the exact answer."
    )
    cov: str = _option(
        "classical",
        Choice(
            "classical",
            "HC0",
            "HC1",
            advice="Clustered errors have their own option, as in "
            + setting("cluster", "firm")
            + ".",
        ),
        "The kind of standard error.",
    )


@dataclass(frozen=True, repr=False, eq=False)
class RowOptions(ReadOptions):
    """Options for which rows a formula is fitted on, and their weights."""

    missing: str = _option(
        "drop", Choice("raise", "drop"), "What to do about a missing value's row."
    )
    where: str | None = _option(None, Expression(), "Keep only the rows that meet this.")
    weights: str | None = _option(
        None, Expression(), "Precision weights: a column, or an expression."
    )


@dataclass(frozen=True, repr=False, eq=False)
class FormulaOptions(RowOptions):
    """Options for which rows `regress` fits, and for how it clusters their errors."""

    cluster: str | list[str] | None = _option(
        None, Clusters(), "One or two columns to cluster the errors by."
    )
    singletons: str = _option(
        "drop", Choice("drop", "keep"), "What to do about a row alone in an absorbed level."
    )


@dataclass(frozen=True, repr=False, eq=False)
class FamilyOptions(Options):
    """Options for a GLM's distribution, link and offset."""

    group = "Model"
    family: str = _option(
        "gaussian",
        Choice(
            "gaussian",
            "binomial",
            "poisson",
            "gamma",
            "tweedie",
            advice="A logit or probit is " + setting("family", "binomial") + ".",
        ),
        "The response's distribution.",
    )
    link: str | None = _option(
        None,
        Choice("identity", "logit", "probit", "log"),
        "Default: identity for gaussian, logit for binomial, and otherwise log.",
    )
    power: float | None = _option(None, Real(1, 2), "For tweedie, in (1, 2). Default: 1.5.")
    offset: str | None = _option(
        None, Expression(), "Added to the linear predictor, as in log(exposure)."
    )


@dataclass(frozen=True, repr=False, eq=False)
class RegressOptions(FitOptions):
    """Options for how `regress` fits. Unlike `lstsq`, it gives the exact answer by default."""

    accuracy: str = _option(
        "full", Choice("sketch", "statistical", "full"), "How close to the exact answer."
    )
    method: str = _option(
        "auto", Choice(*FORMULA_METHODS), "The route, if the model allows a choice."
    )


@dataclass(frozen=True, repr=False, eq=False)
class PenaltyOptions(Options):
    """Options for a penalty path and its cross-validation."""

    group = "Model"
    l1_ratio: float = _option(
        1.0,
        Real(0, 1, with_low=True, with_high=True),
        "1 for the lasso, 0 for ridge, or a mix of the two.",
    )
    alphas: Iterable[float] | None = _option(
        None, Alphas(), "The penalties to try. Default: 100, from the data."
    )
    folds: int | str = _option(5, Folds(), "How many folds, or a column of their labels.")
    standardize: bool = _option(True, FLAG, "Penalise each slope per standard deviation.")


@dataclass(frozen=True, repr=False, eq=False)
class DrawOptions(Options):
    """The seed from which every random draw of a fit is made."""

    group = "Sketch"
    seed: int | None = _option(None, SEED, "Repeat a fit. Default: a fresh seed.")

    def seed_or_fresh(self) -> int:
        """Return the seed that was given, or else a new random one."""
        return secrets.randbits(_FRESH_SEED_BITS) if self.seed is None else self.seed


def options_of(*records: type[Options]) -> list[Option]:
    """Return the declarations of all the options in these records."""
    return [
        Option(each.name, group=record.group, **each.metadata)
        for record in records
        for each in fields(record)
    ]


def options_named(*names: str) -> list[Option]:
    """Return the declarations of these options of `lstsq`."""
    options = {each.name: each for each in options_of(DataOptions, FitOptions, DrawOptions)}
    return [options[name] for name in names]


def for_stored_sketch(options: list[Option]) -> list[Option]:
    """Return the options with `method` limited to those whose sketch can be stored."""
    kind = Choice(*STORED_METHODS)
    help = "Gram is exact, and streaming needs no scratch disk. Default: butterfly."
    return [o._replace(kind=kind, help=help) if o.name == "method" else o for o in options]


def without_defaults(options: list[Option]) -> list[Option]:
    """Return the options with no defaults, for an update that changes only those given."""
    return [each._replace(default=None) for each in options]
