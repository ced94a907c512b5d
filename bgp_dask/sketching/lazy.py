"""A sketch as a lazy Dask array, for any scheduler.

Scratch files would need someone to clear them up, so the butterfly's rounds are rechunks here.
"""

from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch, require_no_overflow
from ..data.dataset import Dataset
from ..data.reads import Read, Share
from ..engine.choose_runner import default_client
from ..engine.layout import Resources, even_runs
from ..engine.reduction import Partial, add_layer, add_tree
from ..engine.runner import Tasks, graph_of, unique_name
from ..formula.spec import Spec
from .admission import require_affordable_padding
from .blocks import BlockFiller, Operator, block_shares
from .butterfly import Butterfly
from .kernels.panels import Panels
from .plans import Plan, laid_out
from .streaming import StreamingAccumulator

_ASSUMED_THREADS = 64
"""A lazy graph does not know where it will run, so it has tasks enough for a modest cluster."""


def lazy_sketch(data: Dataset, spec: Spec, sizes: Plan, seed: int) -> da.Array:
    """Return S·X as a Dask array, without reading any rows."""
    require_affordable_padding(sizes)
    row_bytes, tasks = data.table.source.dask_input_row_bytes, Tasks()
    plan = laid_out(sizes, Resources(_ASSUMED_THREADS, dask_input_row_bytes=row_bytes))
    if plan.exchange_bytes:
        total = _add_butterfly(tasks, data, spec, Butterfly.of(plan, seed))
    else:
        streaming = StreamingAccumulator(spec, np.zeros(spec.width), Operator.of(plan, seed))
        leaves = data.add_tasks(tasks, Read((streaming,), block_shares(plan, range(plan.n_rows))))
        total = add_tree(tasks, leaves)
    name = unique_name("sketch")
    tasks[name, 0, 0] = Task((name, 0, 0), _finite_value, TaskRef(total))
    chunks = ((plan.sketch_rows,), (spec.width,))
    return da.Array(graph_of(name, tasks, data.table.dask_arrays), name, chunks, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class _FirstBlock(Accumulator[tuple[BlockFiller, list[Floats]], Floats]):
    """Gives the rows of one block their signs, and returns its transform."""

    spec: Spec
    butterfly: Butterfly
    stage, in_place = "transforming", True

    def start(self, position: int) -> tuple[BlockFiller, list[Floats]]:
        done: list[Floats] = []

        def keep(block: Panels, _: int) -> None:
            self.butterfly.start(block)
            done.append(block.read(0, block.rows))

        return BlockFiller(self.butterfly.operator, position, keep), done

    def add(self, state: tuple[BlockFiller, list[Floats]], batch: Batch) -> None:
        state[0].add_batch(batch, np.zeros(self.spec.width))

    def finish(self, state: tuple[BlockFiller, list[Floats]]) -> Floats:
        state[0].finish()
        return state[1][0]


def _add_butterfly(tasks: Tasks, data: Dataset, spec: Spec, butterfly: Butterfly) -> Key:
    """Add the butterfly's tasks to the graph, and return the key of the sketch."""
    rows, last = butterfly.operator.block_rows, len(butterfly.fan_outs) - 1
    shares = [Share([range(top, top + rows)], top) for top in range(0, data.count(), rows)]
    blocks = data.add_tasks(tasks, Read((_FirstBlock(spec, butterfly),), shares))
    for round_ in range(last):
        received = _add_all_to_all(tasks, butterfly, round_, blocks)
        mixes = ((_mix, butterfly, round_, TaskRef(key)) for key in received)
        blocks = add_layer(tasks, "mixing", mixes)
    pieces = [TaskRef(key) for key in _add_all_to_all(tasks, butterfly, last, blocks)]
    # Each task returns a whole m × d sum, so it takes enough blocks to be worth that memory.
    runs = even_runs(len(pieces), max(1, 2 * butterfly.operator.sketch_rows // rows), 1)
    calls = ((_finish, butterfly, run.start, *pieces[run.start : run.stop]) for run in runs)
    return add_tree(tasks, add_layer(tasks, "pooling", calls))


def _add_all_to_all(
    tasks: Tasks, butterfly: Butterfly, round_: int, blocks: list[Key]
) -> list[Key]:
    """Add one round's exchange, and return the key of the pieces that each block receives.

    The blocks form an array indexed by (sender, place within the groups mixed so far, piece,
    value). Gathering runs of senders while splitting the pieces is then an ordinary rechunk.
    """
    fan_out, stride = butterfly.fan_outs[round_], butterfly.group_size(round_)
    values = butterfly.piece_rows(round_) * butterfly.operator.width
    name, layer = unique_name("cutting"), {}
    for number, block in enumerate(blocks):
        key = (name, *divmod(number, stride), 0, 0)
        layer[key] = Task(key, _cut, TaskRef(block), fan_out)
    chunks = ((1,) * (len(blocks) // stride), (1,) * stride, (fan_out,), (values,))
    exchanged = da.Array(layer, name, chunks, dtype=np.float64).rechunk(
        (fan_out, 1, 1, values),
        method="p2p" if default_client() else "tasks",
        block_size_limit=8 * fan_out * values,
    )
    tasks.update(exchanged.dask)
    return [
        (
            exchanged.name,
            number // (stride * fan_out),
            number % stride,
            number // stride % fan_out,
            0,
        )
        for number in range(butterfly.blocks_after(round_ + 1))
    ]


def _finite_value(total: Partial[Floats]) -> Floats:
    return require_no_overflow(total.value)


def _cut(block: Partial, fan_out: int) -> Floats:
    return block.value.reshape(1, 1, fan_out, -1)


def _stack(pieces: Floats, block: Panels) -> None:
    """Put the pieces into a block. Senders that do not exist come last, and count as zeros."""
    values = pieces.reshape(-1, block.columns)
    no_shift, unused_sums = np.zeros((2, block.columns))
    block.write(0, 0, values, np.ones(len(values)), no_shift, unused_sums)
    block.clear(len(values), block.rows)


def _mix(butterfly: Butterfly, round_: int, pieces: Floats) -> Partial:
    block = butterfly.operator.new_block()
    _stack(pieces, block)
    butterfly.mix(round_, block)
    return Partial(block.read(0, block.rows))


def _finish(butterfly: Butterfly, first: int, *received: Floats) -> Partial:
    block, pools = butterfly.operator.new_block(), butterfly.operator.new_pools()
    for number, pieces in enumerate(received, first):
        _stack(pieces, block)
        butterfly.finish(number, block, pools)
    del block  # makes room for the total
    return Partial(pools.total())
