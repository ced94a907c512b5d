"""The butterfly's exchange as Dask rechunks: P2P between workers that share no storage."""

from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from ..planner import Plan
from ..sources import Design, RowStream
from ..sources.rows import Floats
from .butterfly import Butterfly
from .reduction import Partial, add_layer, add_tree
from .runner import Tasks, unique_name


def butterfly_graph(
    design: Design, plan: Plan, seed: int, method: str | None
) -> tuple[Tasks, Any, list[Any]]:
    """The tasks, the key of the total, and the keys that measure progress."""
    butterfly = Butterfly.of(plan, seed)
    rows, rounds = butterfly.operator.block_rows, len(butterfly.fan_outs)
    tasks: Tasks = {}
    streams = (design.rows(i * rows, (i + 1) * rows) for i in range(butterfly.data_blocks))
    blocks = add_layer(tasks, "transforming", ((_start, butterfly, stream) for stream in streams))
    seen = add_layer(tasks, "tallying", ((Partial.without_value, TaskRef(key)) for key in blocks))
    counted = list(blocks)
    for round_ in range(rounds):
        received = _add_all_to_all(tasks, butterfly, round_, blocks, method)
        step, function = ("pooling", _finish) if round_ == rounds - 1 else ("mixing", _mix)
        calls = ((function, butterfly, round_, i, TaskRef(key)) for i, key in enumerate(received))
        blocks = add_layer(tasks, step, calls)
        counted += blocks
    return tasks, add_tree(tasks, [add_tree(tasks, seen), add_tree(tasks, blocks)]), counted


def _add_all_to_all(
    tasks: Tasks, butterfly: Butterfly, round_: int, blocks: list[Any], method: str | None
) -> list[Any]:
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
        (fan_out, 1, 1, values), method=method, block_size_limit=8 * fan_out * values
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
    sums = np.zeros(block.columns)
    butterfly.start(stream, block, sums)
    return Partial.after(stream, block.read(0, block.rows), sums)


def _cut(block: Partial, fan_out: int) -> Floats:
    return block.value.reshape(1, 1, fan_out, -1)


def _mix(butterfly: Butterfly, round_: int, number: int, pieces: Floats) -> Partial:
    block = butterfly.operator.new_block()
    butterfly.mix(round_, [pieces.reshape(-1, block.columns)], block)
    return Partial(block.read(0, block.rows))


def _finish(butterfly: Butterfly, round_: int, number: int, pieces: Floats) -> Partial:
    block, pools = butterfly.operator.new_block(), butterfly.operator.new_pools()
    butterfly.finish(number, [pieces.reshape(-1, block.columns)], block, pools)
    del block  # makes room for the total
    return Partial(pools.total())
