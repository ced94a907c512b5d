"""Making a butterfly sketch whose blocks are exchanged through scratch files.

Each block is one file, from which each receiver reads its own piece. The file holds stripes of rows
as they lie in the panels, so that neither side has to transpose them.
"""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..data.accumulator import Accumulator
from ..data.batch import Batch
from ..data.batching import RowCounts
from ..data.dataset import Dataset
from ..data.reads import Steps, Total, read
from ..engine.layout import even_runs
from ..engine.local import stop_if_cancelled
from ..engine.reduction import Partial, run_reduction
from ..engine.scratch.base import OR_STREAMING, Extent, FilesLost, Scratch, ScratchFiles
from ..errors import RunError
from ..formula.spec import Spec
from .blocks import BlockFiller, block_shares
from .butterfly import Butterfly
from .kernels.panels import Panels
from .plans import Plan, layout_of, shape_of, threads_of

_MAX_LOSSES = 8
"""How often lost files are made again, before the cluster is judged too unsteady."""

Holders = list[tuple[int, str]]
"""For each run of consecutive blocks, in order: its first block, and who holds its files.

A holder is what `ScratchFiles.write` returns: a worker's address, or "" if all can read the files.
"""


def exchanged_sketch(
    data: Dataset, spec: Spec, shift: Floats, plan: Plan, seed: int
) -> Steps[Total[Floats]]:
    """Make a butterfly sketch. If a worker's files are lost, only those are made again."""
    layout, scratch = layout_of(plan), data.runner.scratch()
    with scratch.opened(8 * shape_of(plan).width * layout.write_rows) as files:
        butterfly = Butterfly.of(plan, seed)
        block_files = _BlockFiles(butterfly, files, layout.write_rows, layout.read_rows)
        rounds = _Rounds(_FirstRound(spec, shift, block_files), data, plan, scratch)
        for _ in range(_MAX_LOSSES):
            try:
                return (yield from rounds.complete())
            except FilesLost as loss:
                lost = loss.args[0]
                rounds.forget(lost)
    raise RunError(
        f"The exchange lost a worker's files {_MAX_LOSSES} times, last those of {lost}. If "
        "workers come and go, set DASK_BGP__SCRATCH to an object store, " + OR_STREAMING + "."
    )


class _Rounds:
    """The driver's record of who holds each round's blocks, so that lost ones can be made again."""

    def __init__(self, first: "_FirstRound", data: Dataset, plan: Plan, scratch: Scratch) -> None:
        self._first, self._block_files, self._data = first, first.block_files, data
        self._plan, self._scratch = plan, scratch
        # For each round: the first block and the holder of each task's files, by task number.
        self._made: list[dict[int, tuple[int, str]]] = [{} for _ in layout_of(plan).fan_outs]
        self._counts: RowCounts | None = None

    def complete(self) -> Steps[Total[Floats]]:
        """Make whatever blocks are missing, round by round, and return the sketch."""
        counts = yield from self._read()
        rounds = len(self._made)
        for round_ in range(rounds - 1):
            if round_:  # the disks hold two rounds' blocks at most
                self._made[round_ - 1].clear()
                self._scratch.delete(f"{round_ - 1}-")
            made, runs = self._made[round_ + 1], self._runs(round_)
            if missing := [i for i in range(len(runs)) if i not in made]:
                stage = f"mixing blocks, round {round_ + 1} of {rounds}"
                mixed = self._run(stage, self._block_files.mix, round_, [runs[i] for i in missing])
                made.update(zip(missing, mixed, strict=True))
        pooled = self._run("pooling", self._block_files.finish, rounds - 1, self._runs(rounds - 1))
        return Total(pooled, counts)

    def forget(self, holder: str) -> None:
        """Give up the blocks of a holder that is lost, and of any others that have left."""
        holders = {each for made in self._made for _, each in made.values()}
        # Once the first round's blocks are deleted, remaking any block means starting again.
        lost = {holder, *self._scratch.departed(holders)} if self._made[0] else holders
        for round_, made in enumerate(self._made):
            self._made[round_] = {i: each for i, each in made.items() if each[1] not in lost}
            if not self._made[round_]:
                self._scratch.delete(f"{round_}-")

    def _read(self) -> Steps[RowCounts]:
        """Make the first round's blocks, and return the counts of all the rows."""
        made, shares = self._made[0], block_shares(self._plan, range(self._data.count()))
        if missing := [i for i in range(len(shares)) if i not in made]:
            total = yield from read(self._first, shares=[shares[i] for i in missing])
            made.update(zip(missing, total.value, strict=True))
            self._counts = self._counts or total.counts
        assert self._counts
        return self._counts

    def _runs(self, round_: int) -> list[range]:
        """Return the block numbers that each task of a round receives."""
        layout, blocks = layout_of(self._plan), self._block_files.butterfly.blocks_after(round_ + 1)
        most = layout.mixing_rows // layout.block_rows
        return even_runs(blocks, most, threads_of(self._plan))

    def _run(self, stage: str, step: Callable[..., Partial], round_: int, runs: list[range]) -> Any:
        """Run a round. Each task is told only of its own senders, as there may be thousands."""
        ordered = sorted(self._made[round_].values())
        # Consecutive runs with the same holder are merged into the first of them.
        holders = [next(same) for _, same in itertools.groupby(ordered, lambda each: each[1])]
        firsts = np.array([first for first, _ in holders])

        def holders_for(run: range) -> Holders:
            groups = {self._block_files.butterfly.senders(round_, number)[0] for number in run}
            senders = np.concatenate([np.arange(g.start, g.stop, g.step) for g in groups])
            return [holders[i] for i in np.unique(firsts.searchsorted(senders, "right") - 1)]

        calls = ((step, round_, run, holders_for(run)) for run in runs)
        return run_reduction(self._data.runner, stage, calls)


@dataclass(frozen=True, eq=False)
class _FirstRound(Accumulator[tuple[BlockFiller, Holders], Holders]):
    """Reads the source, writes each transformed block to a file, and returns who holds them."""

    spec: Spec
    shift: Floats
    block_files: "_BlockFiles"
    stage, in_place = "transforming blocks", True

    def start(self, position: int) -> tuple[BlockFiller, Holders]:
        butterfly, holders = self.block_files.butterfly, Holders()

        def write(block: Panels, first_row: int) -> None:
            butterfly.start(block)
            holder = self.block_files.write(0, first_row // block.rows, block)
            holders[:] = [(position // block.rows, holder)]

        return BlockFiller(butterfly.operator, position, write), holders

    def add(self, state: tuple[BlockFiller, Holders], batch: Batch) -> None:
        state[0].add_batch(batch, self.shift)

    def finish(self, state: tuple[BlockFiller, Holders]) -> Holders:
        state[0].finish()
        return state[1]


@dataclass(frozen=True, eq=False)
class _BlockFiles:
    """The butterfly's later rounds, each of which reads its blocks' pieces from files."""

    butterfly: Butterfly
    files: ScratchFiles
    write_rows: int
    read_rows: int

    def mix(self, round_: int, numbers: range, holders: Holders) -> Partial[Holders]:
        """Do a round before the last for these blocks, and write them for the next."""
        block, holder = self.butterfly.operator.new_block(), ""
        for number in self._received(round_, numbers, holders, block):
            self.butterfly.mix(round_, block)
            holder = self.write(round_ + 1, number, block)
        return Partial([(numbers[0], holder)])

    def finish(self, round_: int, numbers: range, holders: Holders) -> Partial[Floats]:
        """Do the last round for these blocks, and return their part of the sketch."""
        block, pools = self.butterfly.operator.new_block(), self.butterfly.operator.new_pools()
        for number in self._received(round_, numbers, holders, block):
            self.butterfly.finish(number, block, pools)
        del block  # makes room for the total
        return Partial(pools.total())

    def write(self, round_: int, number: int, block: Panels) -> str:
        """Write a block that is to enter a round, and return who holds its file."""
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
        """Fill the block for each number in turn, while the reads for the next are under way."""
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
        """Return the stretches of files that make up a block, by the row at which each belongs."""
        senders, piece = self.butterfly.senders(round_, number)
        rows, row_bytes = self.butterfly.piece_rows(round_), 8 * self.butterfly.operator.width
        step = self._stripe_rows(round_)
        extents = {}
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
