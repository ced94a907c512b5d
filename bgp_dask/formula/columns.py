"""Making a spec from columns that were chosen by arguments, as `lstsq`'s are."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..sources.columns import BLOCK, CATEGORY, Column
from .encoding import Encoding
from .spec import Spec, TermFactor
from .syntax import column


class ColumnGroup(NamedTuple):
    """One column, or several columns of numbers that are stored and read as one block."""

    name: str
    columns: Sequence[Column]

    @property
    def kind(self) -> str:
        return BLOCK if len(self.columns) > 1 else self.columns[0].kind

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of a block's columns. A single column has none."""
        return tuple(each.name for each in self.columns) if len(self.columns) > 1 else ()


def spec_of_columns(
    encoding: Encoding,
    intercept: bool,
    single_outcome: bool,
    groups: Sequence[Sequence[ColumnGroup]] | None = None,
    guessed: Collection[str] = (),
) -> Spec:
    """Return the spec that fits an encoding's targets on its features, with any levels it has.

    `groups` say how the features, the targets and the weights are stored. Without them, each
    column stands alone. The categories in `guessed` are categories only because they are text.
    """
    if not groups:
        roles = (encoding.features, encoding.targets, [*filter(None, [encoding.weights])])
        groups = [[ColumnGroup(c.name, [c]) for c in columns] for columns in roles]
    features, targets, weights = groups
    every = [*features, *targets, *weights]
    factors = {}
    for each in features:
        is_category = each.kind == CATEGORY
        is_declared = is_category and each.name not in guessed
        factors[each.name] = TermFactor(
            column(each.name), each.kind, is_category, is_declared, labels=each.labels
        )
    return Spec(
        outcomes=tuple(column(each.name) for each in targets),
        intercept=intercept,
        factors=factors,
        products=tuple(((n, f.is_category and encoding.drop_first),) for n, f in factors.items()),
        kinds={each.name: each.kind for each in every},
        blocks={each.name: each.labels for each in every if each.labels},
        weights=column(weights[0].name) if weights else None,
        single_outcome=single_outcome,
        csv_options=encoding.csv_options,
        columns=encoding,
        levels={each.name: each.levels for each in encoding.features if each.kind == CATEGORY},
    )
