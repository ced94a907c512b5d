"""Opening rows that are to go into a sketch which is kept, and compressing them."""

from collections.abc import Collection
from typing import NamedTuple

from ...arrays import Floats
from ...data.arguments import RowRange, open_arguments
from ...data.dataset import Dataset
from ...data.reads import Total
from ...engine.runner import Runner
from ...estimators.estimate import shape_of
from ...estimators.survey import learn_from_data
from ...formula.encoding import require_distinct
from ...formula.spec import Spec
from ...options import DataOptions
from ...sketching.making import make_sketch
from ...sketching.plans import Plan, Shape
from ...sources.base import Part
from .exact import read_r_factor

TARGETS, WEIGHTS = 1, 2
"""The positions of the targets and the weights in `NewRows.roles`. The features come first."""


class NewRows(NamedTuple):
    """A dataset whose rows are counted, and a spec that gives each of their levels a dummy."""

    data: Dataset
    spec: Spec

    @classmethod
    def open(
        cls,
        A: object,
        b: object,
        options: DataOptions,
        runner: Runner,
        only: Collection[str] | None = None,
        row_range: RowRange | None = None,
        spellings: dict[str, tuple[str, ...]] | None = None,
    ) -> "NewRows":
        """Count the rows and find their levels. `open_arguments` explains the options."""
        data, spec = open_arguments(
            A,
            b,
            options,
            runner,
            for_keeping=True,
            only=only,
            row_range=row_range,
            spellings=spellings,
        )
        spec = data.run(learn_from_data(data, spec, may_grow=True))
        data.count()
        require_distinct(spec.names)
        return cls(data, spec)

    @property
    def shape(self) -> Shape:
        return shape_of(self.data, self.spec)

    @property
    def parts(self) -> tuple[Part, ...]:
        """The files or stores of A that were opened, in order, each with all its rows."""
        return self.data.table.source.parts

    @property
    def roles(self) -> list[list[str]]:
        """The names of the variables that are the features, the targets, and any weights."""
        spec = self.spec
        weights = [[spec.weights.name]] if spec.weights else []
        return [[*spec.factors], [node.name for node in spec.outcomes], *weights]

    def input_of(self, role: int) -> int:
        """Return which of the table's inputs holds one of the `roles`. A is input 0."""
        return self.data.table.variables[self.roles[role][0]].input

    def compressed(self, shift: Floats, plan: Plan, seed: int) -> Total[Floats]:
        """Return the R factor or the sketch of all the rows, as the plan says."""
        if plan.exact:
            return self.data.run(read_r_factor(self.data, self.spec, shift))
        return self.data.run(make_sketch(self.data, self.spec, shift, plan, seed))[0]
