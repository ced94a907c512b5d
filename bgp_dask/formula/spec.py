"""A formula with all that it has learnt from the data: what a fit and its predictions share."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from ..errors import InputError
from ..estimators.glm.families import Family
from ..sources.columns import CATEGORY
from ..sources.names import suggestion
from .kinds import is_declared_category, kind_of
from .syntax import Node
from .terms import Coded, Grouping
from .transforms import Constants, is_transform

MAX_COLUMNS = 20_000


@dataclass(frozen=True, eq=False)
class Factor:
    node: Node
    kind: str
    """Of its values, as they are before C() makes levels of them."""
    is_category: bool = False
    baseline: str | None = None
    """If the formula chooses one."""
    labels: tuple[str, ...] = ()
    """Of its columns, if it is a block, a polynomial or a spline."""


@dataclass(frozen=True, eq=False)
class Model:
    """All but `learnt` and `levels` follows from the texts and the columns' kinds."""

    formula: str
    response: Node
    intercept: bool
    """Whether one is fitted. Absorbed effects take its place."""
    factors: Mapping[str, Factor]
    products: tuple[Coded, ...]
    effects: tuple[Grouping, ...]
    clusters: tuple[Grouping, ...]
    where: Node | None
    weights: Node | None
    kinds: Mapping[str, str]
    """As which each column is read."""
    blocks: Mapping[str, tuple[str, ...]]
    """The labels of each column that holds several numbers in a row."""
    offset: Node | None = None
    family: Family = field(default_factory=Family)
    texts: tuple[tuple[str, str], ...] = ()
    """Each option that is an expression, and its text as the user wrote it."""
    dot: tuple[str, ...] = ()
    """The columns that . stands for."""
    learnt: Mapping[str, Constants] = field(default_factory=dict)
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Of each category, in order, with its baseline. Of a labelled response too."""

    @property
    def categories(self) -> list[str]:
        return [text for text, factor in self.factors.items() if factor.is_category]

    def is_lone_category(self, product: Coded) -> bool:
        return len(product) == 1 and self.factors[product[0][0]].is_category

    @cached_property
    def is_labelled(self) -> bool:
        """Whether the response has two levels, of which the second is the event."""
        return is_declared_category(self.response) or kind_of(self.response, self.kinds) == CATEGORY

    @property
    def coded(self) -> list[str]:
        """All whose levels must be found."""
        return self.categories + [self.response.text] * self.is_labelled

    @cached_property
    def predictors(self) -> tuple[Node, ...]:
        """What a prediction needs the values of."""
        parts = (part for effect in self.effects for part in effect.parts)
        nodes = (factor.node for factor in self.factors.values())
        return (*nodes, *parts, *filter(None, [self.offset]))

    @cached_property
    def needed(self) -> tuple[Node, ...]:
        """What a row must have to be fitted, besides its weight."""
        parts = (part for cluster in self.clusters for part in cluster.parts)
        return (self.response, *self.predictors, *parts)

    def unlearnt(self, node: Node) -> list[Node]:
        return [each for each in node.walk() if is_transform(each) and each.text not in self.learnt]

    def baseline(self, text: str) -> str:
        levels, chosen = self.levels[text], self.factors[text].baseline
        if chosen is not None and chosen not in levels:
            hint = suggestion(levels, chosen).replace("Its columns", "Its levels", 1)
            raise InputError(f"No kept row has {chosen!r}, the baseline of {text}. {hint}")
        return levels[0] if chosen is None else chosen

    @property
    def baselines(self) -> dict[str, str]:
        reduced = {text for product in self.products for text, less in product if less}
        return {text: self.baseline(text) for text in self.categories if text in reduced}

    def labels(self, text: str, reduced: bool) -> tuple[str | None, ...]:
        """Of a factor's columns. A single number has none."""
        factor = self.factors[text]
        if not factor.is_category:
            return factor.labels[reduced:] or (None,)
        left_out = self.baseline(text) if reduced else None
        return tuple(level for level in self.levels[text] if level != left_out)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        """Of each product."""
        widths = tuple(math.prod(len(self.labels(*f)) for f in each) for each in self.products)
        if sum(widths) > MAX_COLUMNS:
            widest = ":".join(text for text, _ in self.products[widths.index(max(widths))])
            raise InputError(
                f"The formula makes {sum(widths):,} columns, and the most is {MAX_COLUMNS:,}. "
                f"{widest} makes {max(widths):,}. Absorb large categories after |, as in | a^b."
            )
        return widths

    @cached_property
    def names(self) -> tuple[str, ...]:
        own = (
            self.names_of(p) for p, width in zip(self.products, self.widths, strict=True) if width
        )
        return tuple(itertools.chain(*own))

    def names_of(self, product: Coded) -> Iterator[str]:
        """The first factor varies fastest."""
        choices = []
        for text, reduced in product[::-1]:
            mark = "T." * (reduced and self.factors[text].is_category)
            labels = self.labels(text, reduced)
            choices.append([text if each is None else f"{text}[{mark}{each}]" for each in labels])
        return (":".join(parts[::-1]) for parts in itertools.product(*choices))

    def is_bare_text(self, text: str) -> bool:
        """A category only because its column is text, which may be a slip."""
        factor = self.factors.get(text)
        return bool(factor and factor.node.op == "name" and factor.kind == CATEGORY)
