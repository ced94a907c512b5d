"""Using a fit of a formula: its predictions, and its absorbed effects."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from ..arrays import Floats
from ..data.batch import Batch, LenientSieve, Sieve, batch_rows
from ..data.catalog import Catalog, is_here
from ..data.keys import DenseIndex, LevelIndex, as_labels, typed
from ..data.table import Table, TableReader
from ..engine.connecting import compute_by_default
from ..engine.runner import Runner, Tasks, graph_of, unique_name
from ..errors import InputError, call_in_task, require_extra, reworded, warn
from ..estimators.choice import in_formula_terms
from ..estimators.estimate import FixedEffect, LinearPredictor, Regression
from ..formula.binding import kind_of_key
from ..formula.evaluation import Scope
from ..formula.terms import Grouping
from ..kernels.sums import add_by_code
from ..options import JsonObject, ReadOptions
from ..sources.base import ReadLog, RowHint
from ..sources.chunks import Labels, Values
from ..sources.columns import BLOCK, CATEGORY, NUMBER
from ..sources.names import find_columns, suggestion

if TYPE_CHECKING:
    import pandas

_LAZY_VALUES, _MAX_LAZY_ROWS = 2**25, 2**22


def predict(predictor: LinearPredictor, data: object, reading: ReadOptions) -> Floats | da.Array:
    """One for each row, whatever the fit's `where` was."""
    table, scorer = opened(predictor, data, reading, (), None)
    if not (rows := table.rows):
        return np.empty(0)
    if is_here(data) and not table.dask_arrays:
        return Task(None, scorer.of_rows, table.reader([range(rows)]))()
    table, chunk = table.shipped(), table.source.chunk_rows
    wanted = min(_MAX_LAZY_ROWS, _LAZY_VALUES // max(1, len(predictor.shift)))
    step = chunk * max(1, wanted // chunk)
    spans = [range(top, min(rows, top + step)) for top in range(0, rows, step)]
    name, key = unique_name("predict"), unique_name("scorer")
    tasks: Tasks = {key: DataNode(key, scorer)}
    for i, span in enumerate(spans):
        tasks[name, i] = Task(
            (name, i), call_in_task, Scorer.of_rows, TaskRef(key), table.reader([span])
        )
    graph = graph_of(name, tasks, table.dask_arrays)
    return da.Array(graph, name, (tuple(map(len, spans)),), dtype=np.float64)


def opened(
    predictor: LinearPredictor,
    data: object,
    reading: ReadOptions,
    keep: Sequence[str],
    runner: Runner | None,
) -> tuple[Table, "Scorer"]:
    compute = runner.compute if runner else compute_by_default
    with reworded(in_formula_terms):
        table = _table(predictor, Catalog(data, reading, compute), keep)
        table = table.counted(compute, remote=bool(runner and runner.remote))
    indexes = [DenseIndex.of(e.levels) or LevelIndex.of(e.levels) for e in predictor.effects]
    return table, Scorer(predictor, indexes)


def _table(predictor: LinearPredictor, catalog: Catalog, keep: Sequence[str]) -> Table:
    model = predictor.model
    kinds = {n.name: model.kinds[n.name] for root in model.predictors for n in root.columns()}
    for name in (name for name in (*kinds, *keep) if catalog.own_name(name) is None):
        raise InputError(
            f"{catalog.label} has no column {name!r}. {suggestion(catalog.names, name)}"
        )
    hint = RowHint(like=model.response.columns()[0].name)
    carried = [catalog.names[j] for j in find_columns(catalog.label, catalog.names, keep)]
    table = catalog.table(kinds or {catalog.names[0]: ""}, hint, model.blocks, carried)
    for name, kind in kinds.items():
        found = table.variables[name].kind
        if (found == BLOCK) != (kind == BLOCK) or (found == CATEGORY != kind):
            raise InputError(f"{name!r} was a {kind} in the fit, but is a {found} here.")
    return table


@dataclass(frozen=True, eq=False)
class Scorer:
    predictor: LinearPredictor
    indexes: Sequence[DenseIndex | LevelIndex]

    @property
    def width(self) -> int:
        """Of what is held for a row. A lone category has no dummies."""
        model = self.predictor.model
        pairs = zip(model.products, model.widths, strict=True)
        return sum(1 if model.is_lone_category(p) else width for p, width in pairs)

    @property
    def nbytes(self) -> int:
        arrays = (self.predictor.slopes, *(effect.values for effect in self.predictor.effects))
        return sum(each.nbytes for each in (*arrays, *self.indexes))

    def of_rows(self, reader: TableReader) -> Floats:
        """NaN for a row that has a missing value, or whose effects are not known."""
        found = [np.empty(0), *self._stretches(reader, ReadLog(), unknown := Counter[str](), Sieve)]
        for problem, count in (+unknown).items():
            warn(f"{count:,} prediction{'s are' if count > 1 else ' is'} NaN, for {problem}.")
        return np.concatenate(found)

    def leniently(self, reader: TableReader, log: ReadLog) -> Iterator[Floats]:
        for values in self._stretches(reader, log, unknown := Counter[str](), LenientSieve):
            yield values[:, None]
        log.causes.update({f"there are {problem}": count for problem, count in unknown.items()})

    def _stretches(
        self, reader: TableReader, log: ReadLog, unknown: Counter[str], kind: type[Sieve]
    ) -> Iterator[Floats]:
        model = self.predictor.model
        for stretch in reader.stretches(log, batch_rows(self.width)):
            sieve = kind(stretch, Scope(stretch.columns, model.learnt, stretch.rows), log.causes)
            values = sieve.values(model.predictors, drop_missing=True)
            batch = Batch(model, stretch.rows, values, None, None)
            if isinstance(sieve, LenientSieve):
                sieve.leave_out_unseen(batch)
            if sieve.kept is None:
                yield self._of(batch, unknown)
                continue
            found = np.full(stretch.rows, np.nan)
            if (batch := batch.only(sieve.kept)).rows:
                found[sieve.kept] = self._of(batch, unknown)
            yield found

    def _of(self, batch: Batch, unknown: Counter[str]) -> Floats:
        predictor = self.predictor
        own = batch.dot(predictor.shift, predictor.slopes)
        own += self._effects(batch, unknown) if predictor.effects else 0.0
        return batch.model.family.mean(own + (predictor.at_shift + batch.offset))

    def _effects(self, batch: Batch, unknown: Counter[str]) -> Floats:
        groupings, total, codes = batch.model.effects, np.zeros(batch.rows), []
        for grouping, effect, index in zip(
            groupings, self.predictor.effects, self.indexes, strict=True
        ):
            # An array has no levels, so what was read as text in the fit may be numbers here.
            pairs = zip(batch.keys(grouping), effect.levels, strict=True)
            keys = [as_labels(v, NUMBER) if isinstance(own, Labels) else v for v, own in pairs]
            codes.append(found := index.codes(keys))
            problem = (
                f"levels of {grouping.name} that the fit has not seen, or saw only in singletons"
            )
            unknown[problem] += add_by_code(total, found, effect.values, np.nan)
        for connection in self.predictor.connections:
            (a, b), (ours, theirs) = connection.effects, connection.sets
            apart = (ours[codes[a]] != theirs[codes[b]]) & ~np.isnan(total)
            total[apart] = np.nan
            problem = f"levels of {groupings[a].name} and {groupings[b].name} that no rows connect"
            unknown[problem] += int(np.count_nonzero(apart))
        return total


def described(regression: Regression) -> JsonObject:
    predictor, (*spreads, of_response) = regression.predictor, regression.spreads.tolist()
    model, sizes = predictor.model, [len(effect.values) for effect in predictor.effects]
    clusters = zip(model.clusters, regression.errors.clusters, strict=True)
    return {
        "where": model.where and model.where.text,
        "weights": model.weights and model.weights.text,
        "offset": model.offset and model.offset.text,
        "power": model.family.power if model.family.name == "tweedie" else None,
        "event": model.levels[model.response.text][1] if model.is_labelled else None,
        "separated": bool(regression.likelihood and regression.likelihood.separated.any()),
        "effects": {each.name: size for each, size in zip(model.effects, sizes, strict=True)},
        "clusters": {each.name: count for each, count in clusters},
        "penalty": regression.penalty and asdict(regression.penalty),
        "spreads": [spread / (of_response or 1) for spread in spreads],
    }


def fixed_effects(predictor: LinearPredictor) -> dict[str, "pandas.Series"]:
    """The first has the constant."""
    pd = require_extra("pandas", "tables", "Listing fixed effects")
    constant, found = float(predictor.at_shift - predictor.shift @ predictor.slopes), {}

    def index(grouping: Grouping, effect: FixedEffect) -> "pandas.Index":
        kinds = (kind_of_key(part, predictor.model) for part in grouping.parts)
        levels = [*map(_plain, effect.levels, kinds)]
        if len(levels) == 1:
            return pd.Index(levels[0], name=grouping.name)
        return pd.MultiIndex.from_arrays(levels, names=[part.text for part in grouping.parts])

    for grouping, effect in zip(predictor.model.effects, predictor.effects, strict=True):
        values, constant = effect.values + constant, 0.0
        found[grouping.name] = pd.Series(values, index(grouping, effect), name=grouping.name)
    return found


def _plain(values: Values, kind: str) -> np.ndarray:
    if isinstance(values, Labels):
        return np.asarray(np.array(values.texts, object)[values.codes])
    return typed(values, kind)
