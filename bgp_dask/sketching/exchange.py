"""The butterfly through scratch files, wherever those are kept.

Each block is one file, from which each receiver reads its own piece. The file holds stripes of
rows as they lie in the panels, so that neither side has to transpose them.
"""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..data.design import Design
from ..data.rows import RowStream
from ..engine.layout import tasks_for
from ..engine.local import stop_if_cancelled
from ..engine.passes import Pass, run_pass
from ..engine.reduction import Partial, run_reduction
from ..engine.runner import Runner
from ..engine.scratch.base import OR_STREAMING, Extent, Files, FilesLost, Scratch
from ..errors import RunError
from .blocks import sketch_partitions
from .butterfly import Butterfly
from .kernels.panels import Panels
from .plans import Plan

_MAX_LOSSES = 8

Holders = list[tuple[int, str]]
"""For each run of blocks, in order: its first block, and who has its files."""


def exchanged_sketch(design: Design, plan: Plan, seed: int, runner: Runner) -> Partial:
    layout, scratch = plan._layout, runner.scratch()
    with scratch.opened(8 * plan._width * layout.write_rows) as files:
        steps = _Steps(Butterfly.of(plan, seed), files, layout.write_rows, layout.read_rows)
        rounds = _Rounds(steps, design, plan, runner, scratch)
        for _ in range(_MAX_LOSSES):
            try:
                return rounds.complete()
            except FilesLost as loss:
                rounds.forget(lost := loss.args[0])
    raise RunError(
        f"The exchange lost a worker's files {_MAX_LOSSES} times, last those of {lost}. If "
        f"workers come and go, set DASK_BGP__SCRATCH to an object store, {OR_STREAMING}."
    )


class _Rounds:
    """Knows who holds the blocks that enter each round, so that only lost ones are made again."""

    def __init__(
        self, steps: "_Steps", design: Design, plan: Plan, runner: Runner, scratch: Scratch
    ) -> None:
        self._steps, self._design, self._plan = steps, design, plan
        self._runner, self._scratch = runner, scratch
        # For each round, by the number of the task that wrote the blocks.
        self._made: list[dict[int, tuple[int, str]]] = [{} for _ in plan._layout.fan_outs]
        self._seen: Partial | None = None

    def complete(self) -> Partial:
        seen, rounds = self._read(), len(self._made)
        for round_ in range(rounds - 1):
            if round_:  # the disks hold two rounds' blocks at most
                self._made[round_ - 1].clear()
                self._scratch.delete(f"{round_ - 1}-")
            made, runs = self._made[round_ + 1], self._runs(round_)
            if missing := [i for i in range(len(runs)) if i not in made]:
                stage = f"mixing blocks, round {round_ + 1} of {rounds}"
                mixed = self._run(stage, self._steps.mix, round_, [runs[i] for i in missing])
                made.update(zip(missing, mixed.value, strict=True))
        pooled = self._run("pooling", self._steps.finish, rounds - 1, self._runs(rounds - 1))
        return seen.with_value(pooled.value)

    def forget(self, holder: str) -> None:
        holders = {each for made in self._made for _, each in made.values()}
        # Once the first blocks are deleted, any later block takes all the rows to make.
        lost = {holder, *self._scratch.departed(holders)} if self._made[0] else holders
        for round_, made in enumerate(self._made):
            self._made[round_] = {i: each for i, each in made.items() if each[1] not in lost}
            if not self._made[round_]:
                self._scratch.delete(f"{round_}-")

    def _read(self) -> Partial:
        """Makes the first round's blocks. Returns what was seen of all the rows."""
        made, partitions = self._made[0], sketch_partitions(self._design, self._plan)
        if missing := [i for i in range(len(partitions)) if i not in made]:
            wanted = [partitions[i] for i in missing]
            read = run_pass(self._steps, self._design, self._runner, wanted)
            made.update(zip(missing, read.value, strict=True))
            self._seen = self._seen or read
        assert self._seen
        return self._seen

    def _runs(self, round_: int) -> list[range]:
        layout, blocks = self._plan._layout, self._steps.butterfly.blocks_after(round_ + 1)
        most = layout.mixing_rows // layout.block_rows
        return tasks_for(blocks, most, self._plan._resources.threads)

    def _run(
        self, stage: str, step: Callable[..., Partial], round_: int, runs: list[range]
    ) -> Partial:
        """Each task is told of its own senders only: there may be many thousands in all."""
        ordered = sorted(self._made[round_].values())
        holders = [next(same) for _, same in itertools.groupby(ordered, lambda each: each[1])]
        firsts = np.array([first for first, _ in holders])

        def holders_for(run: range) -> Holders:
            groups = {self._steps.butterfly.senders(round_, number)[0] for number in run}
            senders = np.concatenate([np.arange(g.start, g.stop, g.step) for g in groups])
            return [holders[i] for i in np.unique(firsts.searchsorted(senders, "right") - 1)]

        calls = ((step, round_, run, holders_for(run)) for run in runs)
        return run_reduction(self._runner, stage, calls)


@dataclass(frozen=True, eq=False)
class _Steps(Pass[Holders]):
    stage = "transforming blocks"
    butterfly: Butterfly
    files: Files
    write_rows: int
    read_rows: int

    def compute(self, rows: RowStream) -> Holders:
        """The one step that reads the source. All that it makes goes to the files."""
        block = self.butterfly.operator.new_block()
        first, holder = rows.position // block.rows, ""
        while rows.position < rows.stop:
            number = rows.position // block.rows
            self.butterfly.start(rows, block)
            holder = self._write(0, number, block)
        return [(first, holder)]

    def mix(self, round_: int, numbers: range, holders: Holders) -> Partial[Holders]:
        block, holder = self.butterfly.operator.new_block(), ""
        for number in self._received(round_, numbers, holders, block):
            self.butterfly.mix(round_, block)
            holder = self._write(round_ + 1, number, block)
        return Partial([(numbers[0], holder)])

    def finish(self, round_: int, numbers: range, holders: Holders) -> Partial[Floats]:
        block, pools = self.butterfly.operator.new_block(), self.butterfly.operator.new_pools()
        for number in self._received(round_, numbers, holders, block):
            self.butterfly.finish(number, block, pools)
        del block  # makes room for the total
        return Partial(pools.total())

    def _write(self, round_: int, number: int, block: Panels) -> str:
        step = self._stripe_rows(round_)
        chunks = (
            [
                part
                for row in range(start, start + self.write_rows, step)
                for part in block.stripe(row, row + step)
            ]
            for start in range(0, block.rows, self.write_rows)
        )
        return self.files.write(f"{round_}-{number}", chunks)

    def _received(
        self, round_: int, numbers: range, holders: Holders, block: Panels
    ) -> Iterator[int]:
        """Fills the block for each number in turn. One stream lets the next one's reads start."""
        wanted, ahead = itertools.tee(self._extents(round_, number, holders) for number in numbers)
        stream = self.files.read(extent for extents in ahead for extent in extents.values())
        step = self._stripe_rows(round_)
        with contextlib.closing(stream):
            for number, extents in zip(numbers, wanted, strict=True):
                stop_if_cancelled()
                for row in extents:
                    next(stream)(block.stripe(row, row + step))
                block.clear(step * len(extents), block.rows)  # senders that do not exist come last
                yield number

    def _stripe_rows(self, round_: int) -> int:
        return min(self.butterfly.piece_rows(round_), self.read_rows)

    def _extents(self, round_: int, number: int, holders: Holders) -> dict[int, Extent]:
        """By the row of the receiving block at which each belongs."""
        senders, piece = self.butterfly.senders(round_, number)
        rows, row_bytes = self.butterfly.piece_rows(round_), 8 * self.butterfly.operator.width
        step, extents = self._stripe_rows(round_), {}
        for turn in range(len(senders)):
            i = (piece + turn) % len(senders)  # so that receivers do not all ask one holder first
            holder = holders[bisect.bisect(holders, (senders[i] + 1,)) - 1][1]
            for row in range(0, rows, step):
                extents[i * rows + row] = Extent(
                    holder,
                    f"{round_}-{senders[i]}",
                    (piece * rows + row) * row_bytes,
                    step * row_bytes,
                )
        return extents
