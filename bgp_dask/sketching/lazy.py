"""A sketch as a lazy Dask array, for any scheduler.

Scratch files would need someone to clear them up, so the butterfly's rounds are rechunks here.
"""

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from ..accumulators.findings import finite_value
from ..arrays import Floats
from ..data.design import Design
from ..data.rows import RowStream
from ..engine.connecting import default_client
from ..engine.layout import Resources, tasks_for
from ..engine.passes import add_pass
from ..engine.reduction import Partial, add_layer, add_tree
from ..engine.runner import Tasks, graph_of, unique_name
from .admission import require_affordable_padding
from .blocks import Operator, sketch_partitions
from .butterfly import Butterfly
from .kernels.panels import Panels
from .plans import Plan, laid_out
from .streaming import Streaming

_ASSUMED_THREADS = 64


def lazy_sketch(design: Design, sizes: Plan, seed: int) -> da.Array:
    require_affordable_padding(sizes)
    fed_row_bytes = design.sources[0].fed_row_bytes
    plan = laid_out(sizes, Resources(_ASSUMED_THREADS, fed_row_bytes=fed_row_bytes))
    tasks: Tasks = {}
    if plan.exchange_bytes:
        total = _add_butterfly(tasks, design, Butterfly.of(plan, seed))
    else:
        streaming = Streaming(Operator.of(plan, seed))
        total, _ = add_pass(tasks, streaming, sketch_partitions(design, plan))
    name = unique_name("sketch")
    tasks[name, 0, 0] = Task((name, 0, 0), finite_value, TaskRef(total))
    chunks = ((plan.sketch_rows,), (plan._width,))
    return da.Array(graph_of(name, tasks, design.dask_arrays), name, chunks, dtype=np.float64)


def _add_butterfly(tasks: Tasks, design: Design, butterfly: Butterfly) -> Key:
    rows, last = butterfly.operator.block_rows, len(butterfly.fan_outs) - 1
    streams = (design.rows(i * rows, (i + 1) * rows) for i in range(butterfly.data_blocks))
    blocks = add_layer(tasks, "transforming", ((_start, butterfly, stream) for stream in streams))
    seen = add_layer(tasks, "tallying", ((Partial.with_value, TaskRef(k), 0.0) for k in blocks))
    for round_ in range(last):
        received = _add_all_to_all(tasks, butterfly, round_, blocks)
        mixes = ((_mix, butterfly, round_, TaskRef(key)) for key in received)
        blocks = add_layer(tasks, "mixing", mixes)
    pieces = [TaskRef(key) for key in _add_all_to_all(tasks, butterfly, last, blocks)]
    # Each task ends in a partial sketch of its own, which must not outweigh its blocks.
    runs = tasks_for(len(pieces), max(1, 2 * butterfly.operator.sketch_rows // rows), 1)
    calls = ((_finish, butterfly, run.start, *pieces[run.start : run.stop]) for run in runs)
    pooled = add_layer(tasks, "pooling", calls)
    return add_tree(tasks, [add_tree(tasks, seen), add_tree(tasks, pooled)])


def _add_all_to_all(
    tasks: Tasks, butterfly: Butterfly, round_: int, blocks: list[Key]
) -> list[Key]:
    """Returns, for each receiving block, the key of its pieces.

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


def _start(butterfly: Butterfly, stream: RowStream) -> Partial:
    block = butterfly.operator.new_block()
    butterfly.start(stream, block)
    return Partial.after(stream, block.read(0, block.rows))


def _cut(block: Partial, fan_out: int) -> Floats:
    return block.value.reshape(1, 1, fan_out, -1)


def _stack(pieces: Floats, block: Panels) -> None:
    """Senders that do not exist come last, and count as zeros."""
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
