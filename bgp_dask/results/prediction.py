"""The one way to predict, for every model and front door."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.task_spec import Task

from ..arrays import Floats
from ..data.batch import Batch
from ..data.batching import UNSEEN_LEVEL, RowCounts, RowFilter, batch_rows, viewed_rows
from ..data.catalog import is_in_driver_memory
from ..data.table import Schema, Stretch, Table, TableReader
from ..engine.choose_runner import compute_by_default, default_client, open_runner
from ..engine.reduction import shared
from ..engine.runner import Tasks, graph_of, unique_name
from ..errors import call_in_task, warn
from ..estimators.estimate import Estimate, LinearPredictor
from ..estimators.glm.families import LINKS
from ..formula.spec import Spec
from ..options import ReadOptions
from ..sources.chunks import as_rows
from ..sources.dask import DaskArraySource
from .matching import matched

_MAX_LAZY_VALUES, _MAX_LAZY_ROWS = 2**25, 2**22
"""These size a chunk of lazy predictions. More makes a smaller graph, but takes memory."""


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted linear predictor, and the spec that reads its regressors from one table."""

    spec: Spec
    linear: LinearPredictor

    @property
    def width(self) -> int:
        """The values held for each row. A category that is a term by itself is held as one code."""
        return self.spec.n_numbers + len(self.spec.lone_categories)

    @property
    def batch_rows(self) -> int:
        """The number of rows to predict at a time."""
        is_viewed = self.spec.is_plain and self.spec.blocks
        return viewed_rows(self.spec) if is_viewed else batch_rows(self.width)

    def of_stretch(
        self, stretch: Stretch, counts: RowCounts, unknown: Counter[str], strict: bool
    ) -> Floats:
        """Return the predicted mean of each outcome, which is NaN for a row that has none.

        Rows with a faulty value are counted in `counts`, and those with unknown effects in
        `unknown`. If `strict`, a level that the fit has not seen is refused instead.
        """
        spec, linear = self.spec, self.linear
        rows = RowFilter(spec, stretch, counts)
        values = {node.text: rows.scope.values(node) for node in spec.predictors}
        checked = spec.predictors
        if strict and not spec.formula:  # a NaN goes through the product by itself
            checked = tuple(spec.factors[text].node for text in spec.categories)
        faults = rows.leave_out_missing(checked, values, drop=True)
        if spec.formula:
            rows.leave_out_undefined(faults, strict)
        batch = Batch(spec, stretch.rows, values, stretch=stretch)
        if not strict:
            for text in spec.categories:
                rows.leave_out(batch.has_unseen_level(text), text + UNSEEN_LEVEL)
        batch.kept = rows.kept
        with np.errstate(over="ignore", invalid="ignore"):
            eta = batch.dot(linear.shift, linear.slopes)
            if batch.kept is not None:
                eta[~batch.kept] = np.nan
            if spec.effects:
                linear.absorbed.add_to(eta[:, 0], batch, unknown)
            eta += linear.at_shift
            if spec.offset:
                eta[:, 0] += batch.offset
            return LINKS[spec.family.link].inverse(eta)

    def of_reader(self, reader: TableReader, rows: int) -> Floats:
        """Return the predictions of all of a reader's rows, and warn of any unknown effects."""
        out = np.empty((rows, self.linear.slopes.shape[1]))
        top, unknown = 0, Counter[str]()
        for stretch in reader.stretches(self.batch_rows):
            out[top : top + stretch.rows] = self.of_stretch(stretch, RowCounts(), unknown, True)
            top += stretch.rows
        for problem, count in unknown.items():
            if count > 0:
                warn(f"{count:,} prediction{'s are' if count > 1 else ' is'} NaN, for {problem}.")
        return out

    def of_chunk(self, chunk: np.ndarray, schema: Schema) -> Floats:
        """Return the predictions of one chunk of a Dask array."""
        return self.of_stretch(schema.stretch([as_rows(chunk)]), RowCounts(), Counter(), True)


def predict(estimate: Estimate, data: object, reading: ReadOptions) -> Floats | da.Array:
    """Return a prediction for every row, whatever the fit's `where` was.

    It is a NumPy array for data in memory, and otherwise a lazy Dask array.
    """
    is_formula, outcomes = bool(estimate.spec.formula), estimate.predictor.slopes.shape[1]
    # An `lstsq` fit predicts each chunk of a Dask array alone, so it need not compute their sizes.
    compute = compute_by_default if is_formula else None
    table, spec = matched(estimate.spec, data, reading, (), compute)
    is_counted = all(source.rows is not None for source in table.sources)
    table = table.counted(open_runner(None, None, data_is_here=is_counted))
    predictor, source = Predictor(spec, estimate.predictor), table.source
    if table.dask_arrays and (client := default_client()):
        from ..engine.inspection import require_visible_stores  # distributed is slow to load

        require_visible_stores(client, table.dask_arrays)
    values: Floats | da.Array
    if isinstance(source.sources[0], DaskArraySource) and not is_formula:
        rows = source.arrays[0][:, None] if source.is_vector else source.arrays[0].rechunk({1: -1})
        chunks, meta = (rows.chunks[0], (outcomes,)), np.empty((0, 0))
        values = rows.map_blocks(
            partial(predictor.of_chunk, schema=table.schema), chunks=chunks, meta=meta
        )
    elif not table.rows:
        values = np.empty((0, outcomes))
    elif (
        table.dask_arrays
        or not is_in_driver_memory(data)
        or (hasattr(data, "store_path") and not is_formula)
    ):
        values = _lazily(predictor, table.shipped(), table.rows)
    else:  # `table.reader` gives a Dask task, which the outer task runs here and now
        values = Task(None, predictor.of_reader, table.reader([range(table.rows)]), table.rows)()
    return values[:, 0] if spec.single_outcome else values


def _lazily(predictor: Predictor, table: Table, rows: int) -> da.Array:
    wanted = min(_MAX_LAZY_ROWS, _MAX_LAZY_VALUES // max(1, len(predictor.linear.shift)))
    step = table.source.chunk_rows * max(1, wanted // table.source.chunk_rows)
    spans = [range(top, min(rows, top + step)) for top in range(0, rows, step)]
    name, tasks = unique_name("predict"), Tasks()
    argument = shared(tasks, predictor)
    for i, span in enumerate(spans):
        call = Predictor.of_reader, argument, table.reader([span]), len(span)
        tasks[name, i, 0] = Task((name, i, 0), call_in_task, *call)
    chunks = (tuple(map(len, spans)), (predictor.linear.slopes.shape[1],))
    return da.Array(graph_of(name, tasks, table.dask_arrays), name, chunks, dtype=np.float64)
