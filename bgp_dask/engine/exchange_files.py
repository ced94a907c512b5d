"""The butterfly's exchange through a folder that all workers share.

Each block is one file of float64 rows, from which each receiver reads its own piece. A file
appears whole or not at all, so a task can safely run twice.
"""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..errors import RunError
from ..planner import Plan
from ..sources import Design, RowStream
from ..sources.rows import Floats
from ..transform.panels import Panels
from .butterfly import Butterfly
from .local import stop_if_cancelled
from .reduction import Partial, block_runs, merged, row_streams, run_reduction
from .runner import Runner
from .scratch import delete_files, scratch_folder

_TRANSFER_BYTES = 2**19


class ScratchUnreachable(RunError):
    """Some worker, probably a new one, does not share the folder."""


def sketch_through_files(
    design: Design, plan: Plan, seed: int, runner: Runner, root: str
) -> Partial:
    butterfly = Butterfly.of(plan, seed)
    rounds = len(butterfly.fan_outs)
    with scratch_folder(root) as folder:
        files = _Files(butterfly, folder)
        calls = [(files.start, stream) for stream in row_streams(design, plan)]
        total = run_reduction(runner, "transforming blocks", calls, design)
        for round_ in range(rounds):
            last = round_ == rounds - 1
            runs = block_runs(plan, butterfly.blocks_after(round_ + 1), plan._layout.mixing_rows)
            steps = [(files.finish if last else files.mix, round_, run) for run in runs]
            stage = "pooling" if last else f"mixing blocks, round {round_ + 1} of {rounds}"
            total = merged(total, run_reduction(runner, stage, steps, None))
            delete_files(files.path(round_, i) for i in range(butterfly.blocks_after(round_)))
    return total


@dataclass(frozen=True)
class _Files:
    butterfly: Butterfly
    folder: str

    def path(self, round_: int, number: int) -> str:
        """Of a block as it enters this round."""
        return os.path.join(self.folder, f"{round_}-{number}")

    def start(self, stream: RowStream) -> Partial:
        block = self.butterfly.operator.new_block()
        sums = np.zeros(block.columns)
        while stream.position < stream.stop:
            number = stream.position // block.rows
            self.butterfly.start(stream, block, sums)
            self._write(block, self.path(0, number))
        return Partial.after(stream, 0.0, sums)

    def mix(self, round_: int, numbers: range) -> Partial:
        block = self.butterfly.operator.new_block()
        for number in numbers:
            self.butterfly.mix(round_, self._pieces(round_, number), block)
            self._write(block, self.path(round_ + 1, number))
        return Partial()

    def finish(self, round_: int, numbers: range) -> Partial:
        block, pools = self.butterfly.operator.new_block(), self.butterfly.operator.new_pools()
        for number in numbers:
            self.butterfly.finish(number, self._pieces(round_, number), block, pools)
        del block  # makes room for the total
        return Partial(pools.total())

    def _write(self, block: Panels, path: str) -> None:
        unfinished, step = f"{path}.{uuid.uuid4().hex}", _transfer_rows(block.columns)
        buffer = np.empty((step, block.columns))
        with self._explained():
            with open(unfinished, "wb") as file:
                for start in range(0, block.rows, step):
                    file.write(block.read(start, min(start + step, block.rows), buffer).data)
            os.replace(unfinished, path)

    def _pieces(self, round_: int, number: int) -> Iterator[Floats]:
        senders, piece = self.butterfly.senders(round_, number)
        rows, width = self.butterfly.piece_rows(round_), self.butterfly.operator.width
        buffer = np.empty((min(rows, 2 * _transfer_rows(width)), width))
        stop_if_cancelled()
        for sender in senders:
            with self._explained(), open(self.path(round_, sender), "rb") as file:
                file.seek(piece * rows * width * 8)
                for start in range(0, rows, len(buffer)):
                    part = buffer[: rows - start]
                    if file.readinto(part.data) != part.nbytes:
                        raise OSError(errno.EIO, "a file was cut short")
                    yield part

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            unreachable = isinstance(error, FileNotFoundError | PermissionError)
            raise (ScratchUnreachable if unreachable else RunError)(
                f"The exchange through {self.folder} failed: {error.strerror}. Set "
                'DASK_BGP__SCRATCH to another folder, or use method="streaming".'
            ) from error


def _transfer_rows(width: int) -> int:
    return max(8, _TRANSFER_BYTES // (8 * width))
