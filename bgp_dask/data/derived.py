"""A model's rows as the source and roles that `lstsq`'s routes take."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import Task

from ..formula.spec import Model
from ..formula.terms import Coded
from ..sources.base import Notes, Reader, ReadLog, Source, Spans
from ..sources.chunks import Chunk, Labels, Values
from ..sources.columns import CATEGORY, NUMBER, Column
from ..sources.concat import Concat
from .batch import Batch, Batches, batch_rows
from .inputs import Input
from .roles import Role, Roles
from .table import Table, TableReader


def finds_own_levels(model: Model) -> bool:
    """Whether the read that fits can also find the levels, as no term needs them sooner."""
    return all(
        _is_coded(model, product) and model.factors[product[0][0]].baseline is None
        for product in model.products
        if any(model.factors[text].is_category for text, _ in product)
    )


def _is_coded(model: Model, product: Coded) -> bool:
    """Whether it is a lone category without its baseline, whose dummies are never formed."""
    (text, reduced), *others = product
    return model.intercept and reduced and not others and model.factors[text].is_category


def roles_of(model: Model, table: Table, drop_missing: bool) -> Roles:
    """To be read with missing="drop", unless `is_plain`."""
    if is_plain(model, table):
        return _plain_roles(model, table)
    source = _DerivedSource(model, table, drop_missing)
    asked = [Column(name, kind, j) for j, (name, kind) in enumerate(source.asked.items())]
    width = len(asked) - 1 - bool(model.weights)
    weights = Role(0, [width + 1]) if model.weights else None
    inputs = (Input.of(Concat(source.label, [source]), asked),)
    return Roles(inputs, Role(0, range(width)), Role(0, [width]), weights, True)


def is_plain(model: Model, table: Table) -> bool:
    """Whether it only names columns, which the kernels can then read where they lie."""
    nodes = [*model.needed, *filter(None, [model.weights])]
    if model.where or model.clusters or model.levels or model.offset:
        return False
    if any(node.op != "name" for node in nodes):
        return False
    variables = [table.variables[node.name] for node in nodes]
    return (
        all(len(product) == 1 for product in model.products)
        and len({each[:2] for each in variables}) == len(variables)
        and not any(table.variables[factor.node.name].input for factor in model.factors.values())
    )


def _plain_roles(model: Model, table: Table) -> Roles:
    def role(*names: str) -> Role:
        positions = []
        for variable in (table.variables[name] for name in names):
            own = table.inputs[variable.input].columns[variable.place :][
                : len(variable.labels) or 1
            ]
            positions += [column.position for column in own]
        return Role(variable.input, [*dict.fromkeys(positions)])

    features = role(*(model.factors[text].node.name for ((text, _),) in model.products))
    weights = role(model.weights.name) if model.weights else None
    return Roles(table.inputs, features, role(model.response.name), weights, True)


@dataclass(frozen=True, eq=False)
class _Recipe:
    model: Model
    drop_missing: bool
    widths: tuple[int, ...]
    """Of each product, where a coded category has one column."""
    chosen: tuple[int, ...] = ()

    def columns(self, batch: Batch) -> Iterator[Values]:
        model = self.model
        for product, width in zip(model.products, self.widths, strict=True):
            text = product[0][0]
            if _is_coded(model, product) and text in model.levels:  # numbered, the baseline first
                codes = np.maximum(batch.codes(text, True) + 1, 0)
                yield Labels(codes, [*map(str, range(len(model.levels[text])))])
            elif _is_coded(model, product):
                yield batch.labels(text)
            elif (number := batch.number(product)) is not None:
                yield number
            else:
                batch.fill(product, (out := np.empty((width, batch.rows))).T)
                yield from out
        yield batch.y if batch.kept is None else np.where(batch.kept, batch.y, np.nan)
        if batch.weights is not None:
            yield batch.weights


@dataclass(frozen=True, eq=False)
class _DerivedReader(Reader):
    """A row that is left out has no response."""

    recipe: _Recipe
    reader: TableReader

    def pieces(self, log: ReadLog) -> Iterator[Chunk]:
        recipe = self.recipe
        batches = Batches(recipe.model, recipe.drop_missing, self.reader, log, sum(recipe.widths))
        for batch in batches:
            with np.errstate(over="ignore", invalid="ignore"):
                columns = [*recipe.columns(batch)]
            yield Chunk(batch.rows, [columns[j] for j in recipe.chosen])


class _DerivedSource(Source):
    def __init__(self, model: Model, table: Table, drop_missing: bool) -> None:
        self._model, self._table = model, table
        self.asked: dict[str, str] = {}
        self._kinds: dict[str, str] = {}
        widths = []
        if model.levels or not model.categories:
            _ = model.widths  # refuses too many
        for product in model.products:
            text, is_coded = product[0][0], _is_coded(model, product)
            names = [text] if is_coded else [*model.names_of(product)]
            widths.append(len(names))
            for name in names:
                self._add(name, CATEGORY if is_coded else NUMBER)
            if is_coded and model.is_bare_text(text) and not model.levels:
                self.asked[text] = ""  # so that it is checked for being numbers, or an ID
        for node in filter(None, (model.response, model.weights)):
            self._add(node.text, NUMBER)
        super().__init__(table.source.label, table.source.name, [*self.asked])
        self._recipe = _Recipe(model, drop_missing, tuple(widths))
        self.reads, self.reads_raw = table.source.reads, all(s.reads_raw for s in table.sources)
        self._measure()

    def kind(self, name: str) -> str:
        return self._kinds[name]

    def reader(self, columns: Sequence[Column], spans: Spans) -> Task:
        return Task(None, _DerivedReader, self._choosing(columns), self._table.reader(spans))

    def partitions(self, columns: Sequence[Column]) -> list[Task]:
        recipe = self._choosing(columns)
        return [Task(None, _DerivedReader, recipe, each) for each in self._table.partitions()]

    def counted(self, logs: Sequence[ReadLog]) -> None:
        self._table.source.counted(logs)
        self._measure()

    def chunk_start(self, row: int) -> int:
        return self._table.chunk_start(row)

    def is_plain_text(self, name: str) -> bool:
        source, column = self._stored(name)
        return source.is_plain_text(column.name)

    def check_levels(self, column: Column, notes: Notes) -> None:
        if not self.asked[column.name]:
            source, stored = self._stored(column.name)
            source.check_levels(replace(stored, levels=column.levels), source.notes)

    def _add(self, name: str, kind: str) -> None:
        while name in self.asked:
            name += "′"
        self.asked[name] = self._kinds[name] = kind

    def _stored(self, text: str) -> tuple[Concat, Column]:
        return self._table.stored(self._model.factors[text].node.name)

    def _choosing(self, columns: Sequence[Column]) -> _Recipe:
        return replace(self._recipe, chosen=tuple(column.position for column in columns))

    def _measure(self) -> None:
        table, width = self._table, len(self.names)
        self.rows, self.arrays, self.chunk_rows = (
            table.rows,
            table.dask_arrays,
            table.source.chunk_rows,
        )
        self.reader_bytes = sum(s.reader_bytes for s in table.sources) + 16 * width * batch_rows(
            width
        )
        self.fed_row_bytes = sum(source.fed_row_bytes for source in table.sources)
