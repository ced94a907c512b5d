"""The spec: what is to be fitted, as plain data. Every front door makes one."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Indices
from ..errors import InputError
from ..messages import remedy
from ..options import JsonObject
from ..sources.columns import CATEGORY
from ..sources.names import suggestion
from .encoding import Encoding
from .families import Family
from .kinds import is_declared_category, kind_of
from .syntax import Node
from .terms import CodedTerm, Grouping
from .transforms import Constants, is_transform

MAX_COLUMNS = 20_000
"""The most columns that a formula may make. Their Gram matrix then takes 3 GB."""


@dataclass(frozen=True, eq=False)
class TermFactor:
    """One expression among the regressors, such as `age`, `C(region)` or `poly(x, 3)`."""

    node: Node
    kind: str
    """The kind of its values, as they are before C() makes levels of them."""
    is_category: bool = False
    is_declared: bool = False
    """Whether the user called it a category. If not, it is one only because it is text."""
    baseline: str | None = None
    """The level that the formula chose as the baseline, if it chose one."""
    labels: tuple[str, ...] = ()
    """A label for each of its columns, if it is a block, a polynomial or a spline."""


@dataclass(frozen=True, eq=False)
class Spec:
    """What is to be fitted: a formula or `lstsq`'s arguments, and what the data has taught of it.

    The design matrix X has the columns of each of the `products`, in order. A product multiplies
    some factors, and is a tuple of (the factor's text, whether it drops its first column). The
    intercept is not a column of X. A "lone category" is a product of just one category: its
    dummies are seldom formed, as its codes say the same.
    """

    outcomes: tuple[Node, ...]
    intercept: bool
    """Whether an intercept is fitted. Absorbed effects take its place."""
    factors: Mapping[str, TermFactor]
    products: tuple[CodedTerm, ...]
    kinds: Mapping[str, str]
    """The kind as which each column is read, by its name."""
    blocks: Mapping[str, tuple[str, ...]]
    """The labels of the elements of each column that holds several numbers in a row."""
    effects: tuple[Grouping, ...] = ()
    """The fixed effects that are absorbed."""
    clusters: tuple[Grouping, ...] = ()
    folds: Grouping | None = None
    """What labels the folds of a cross-validation, if a column does."""
    where: Node | None = None
    weights: Node | None = None
    offset: Node | None = None
    family: Family = field(default_factory=Family)
    missing: str = "drop"
    """Whether to "drop" a row that lacks a value, "raise" an error, or "keep" it unchecked."""
    single_outcome: bool = True
    """Whether results have no axis for the outcomes, as when `lstsq`'s b is a vector."""
    csv_options: JsonObject | None = None
    """The CSV options that the user stated, which predictions reuse."""

    formula: str | None = None
    """The formula as the user wrote it. It is None if `columns` says what to fit instead."""
    texts: tuple[tuple[str, str], ...] = ()
    """Each option that is an expression, and its text as the user wrote it."""
    dot: tuple[str, ...] = ()
    """The columns that . stands for in the formula."""
    columns: Encoding | None = None
    """The columns that `lstsq`'s arguments chose. `encoding` has them with their levels."""

    learnt: Mapping[str, Constants] = field(default_factory=dict)
    """The constants that each transform has learnt from the data, such as a spline's knots."""
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The sorted levels of each of `needing_levels`, once a read has found them."""

    @property
    def response(self) -> Node:
        """The first outcome, which is a formula's only one."""
        return self.outcomes[0]

    @cached_property
    def n_outcomes(self) -> int:
        return sum(len(self.blocks.get(node.text, ())) or 1 for node in self.outcomes)

    @cached_property
    def has_text_response(self) -> bool:
        """Whether the response has two labels, of which the second is the event."""
        if self.family.is_linear:
            return False
        return is_declared_category(self.response) or kind_of(self.response, self.kinds) == CATEGORY

    @cached_property
    def predictors(self) -> tuple[Node, ...]:
        """The expressions that a prediction needs the values of."""
        parts = (part for effect in self.effects for part in effect.parts)
        nodes = (factor.node for factor in self.factors.values())
        return (*nodes, *parts, *filter(None, [self.offset]))

    @cached_property
    def needed(self) -> tuple[Node, ...]:
        """The expressions that a row must have values for to be fitted, besides its weight."""
        groupings = (*self.clusters, *filter(None, [self.folds]))
        return (*self.outcomes, *self.predictors, *(p for each in groupings for p in each.parts))

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of all the columns that a fit reads."""
        roots = (*self.needed, *filter(None, [self.weights, self.where]))
        return frozenset(node.name for root in roots for node in root.columns())

    @cached_property
    def is_plain(self) -> bool:
        """Whether it only names columns, so that a batch is made of views and computes nothing."""
        nodes = (*self.needed, *filter(None, [self.weights]))
        is_named = all(node.op == "name" for node in nodes) and not (self.where or self.offset)
        return is_named and all(len(product) == 1 for product in self.products)

    def unlearnt(self, node: Node) -> list[Node]:
        """Return the transforms in an expression that have yet to learn their constants."""
        return [each for each in node.walk() if is_transform(each) and each.text not in self.learnt]

    @property
    def categories(self) -> list[str]:
        """The texts of the factors that are categories."""
        return [text for text, factor in self.factors.items() if factor.is_category]

    @property
    def needing_levels(self) -> list[str]:
        """The texts whose levels a read must find: the categories, and a text response."""
        return self.categories + [node.text for node in self.outcomes[: self.has_text_response]]

    def is_lone_category(self, product: CodedTerm) -> bool:
        """Return whether a product is one category, multiplied by nothing."""
        return len(product) == 1 and self.factors[product[0][0]].is_category

    @cached_property
    def lone_categories(self) -> tuple[tuple[str, bool], ...]:
        """The text of each lone category, and whether it drops its baseline."""
        return tuple(product[0] for product in self.products if self.is_lone_category(product))

    @cached_property
    def number_products(self) -> tuple[CodedTerm, ...]:
        """The products that are formed as columns of numbers: all but the lone categories."""
        return tuple(product for product in self.products if not self.is_lone_category(product))

    @cached_property
    def forms_dummies(self) -> bool:
        """Whether a category is multiplied by something, so that no batch can do without levels."""
        return any(self.factors[text].is_category for p in self.number_products for text, _ in p)

    def baseline(self, text: str) -> str | None:
        """Return the level of a category that has no dummy. It is None if there are no levels."""
        levels, chosen = self.levels[text], self.factors[text].baseline
        if chosen is not None and chosen not in levels:
            hint = suggestion(levels, chosen, "levels")
            raise InputError(f"No kept row has {chosen!r}, the baseline of {text}. {hint}")
        return next(iter(levels), None) if chosen is None else chosen

    @property
    def baselines(self) -> dict[str, str | None]:
        """The baseline of each category that has one."""
        reduced = {text for product in self.products for text, drops in product if drops}
        return {text: self.baseline(text) for text in self.categories if text in reduced}

    def labels(self, text: str, reduced: bool) -> tuple[str | None, ...]:
        """Return a label for each of a factor's columns, which is None for a single number."""
        factor = self.factors[text]
        if not factor.is_category:
            return factor.labels[reduced:] or (None,)
        left_out = self.baseline(text) if reduced else None
        return tuple(level for level in self.levels[text] if level != left_out)

    def width_of(self, product: CodedTerm) -> int:
        """Return how many columns of X a product makes."""
        return math.prod(len(self.labels(*factor)) for factor in product)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """How many columns of X each product makes. Too many are refused."""
        widths = tuple(map(self.width_of, self.products))
        if self.formula and sum(widths) > MAX_COLUMNS:
            widest = ":".join(text for text, _ in self.products[widths.index(max(widths))])
            absorb = "Absorb large categories after |, as in | a^b."
            raise InputError(
                f"The formula makes {sum(widths):,} columns, and the most is {MAX_COLUMNS:,}. "
                f"{widest} makes {max(widths):,}. " + remedy(absorb, path="Group the rare levels.")
            )
        return widths

    @cached_property
    def n_features(self) -> int:
        """How many columns X has. Until its levels are found, a category makes none."""
        return sum(self.widths) if self.levels or not self.categories else self.n_numbers

    @cached_property
    def n_numbers(self) -> int:
        """How many columns of X are not the dummies of a lone category."""
        known = self.levels or not self.forms_dummies
        return sum(map(self.width_of, self.number_products)) if known else len(self.products)

    @property
    def width(self) -> int:
        """How many columns the rows [X, outcomes, 1] have. The 1 is there for an intercept."""
        return self.n_features + self.n_outcomes + self.intercept

    @cached_property
    def _places(self) -> list[tuple[slice, bool]]:
        edges = itertools.pairwise(itertools.accumulate(self.widths, initial=0))
        pairs = zip(edges, self.products, strict=True)
        return [(slice(*ends), self.is_lone_category(product)) for ends, product in pairs]

    @cached_property
    def number_places(self) -> Indices:
        """The columns of X that are numbers."""
        own = (np.arange(at.start, at.stop) for at, is_lone in self._places if not is_lone)
        return np.concatenate([np.empty(0, np.intp), *own])

    @cached_property
    def dummy_places(self) -> list[slice]:
        """For each lone category, the columns of X that are its dummies."""
        return [at for at, is_lone in self._places if is_lone]

    @cached_property
    def encoding(self) -> Encoding:
        """The columns that `lstsq`'s arguments chose, with their levels."""
        assert self.columns, "a formula has no encoding"
        features = (
            replace(column, levels=self.levels[column.name])
            if column.name in self.levels
            else column
            for column in self.columns.features
        )
        return replace(self.columns, features=tuple(features))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each column of X."""
        if self.columns:
            return self.encoding.feature_names
        pairs = zip(self.products, self.widths, strict=True)
        return tuple(name for product, width in pairs if width for name in self._names_of(product))

    @property
    def outcome_names(self) -> list[str]:
        return [c.name for c in self.columns.targets] if self.columns else [self.response.text]

    @property
    def nbytes(self) -> int:
        """About how much memory it takes, which is quicker to estimate than to count."""
        return 400 * len(self.factors) + 64 * sum(map(len, self.levels.values()))

    def _names_of(self, product: CodedTerm) -> Iterator[str]:
        """Name a product's columns as formulaic does, with the first factor varying fastest."""
        choices = []
        for text, reduced in product[::-1]:
            mark = "T." * (reduced and self.factors[text].is_category)
            labels = self.labels(text, reduced)
            choices.append([text if each is None else f"{text}[{mark}{each}]" for each in labels])
        return (":".join(parts[::-1]) for parts in itertools.product(*choices))
