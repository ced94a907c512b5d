"""Draws, signs, transform and pooling on one core, from a row-major array in memory."""

import fht_cpu
import numpy as np

import bgp_dask as bgp
from bgp_dask.data.arguments import open_arguments
from bgp_dask.data.reads import Share, read
from bgp_dask.engine.local import LocalRunner
from bgp_dask.options import DataOptions
from bgp_dask.sketching.blocks import Operator
from bgp_dask.sketching.streaming import StreamingAccumulator

from .harness import GIB, figures, race, table


def run(folder: str) -> str:
    wide, narrow = rates(256), rates(8)
    rows = [[name, f"{wide[name]:.2f}", f"{narrow[name]:.2f}"] for name in wide]
    ratios = {
        "kernel ÷ `np.copyto`, d = 256": wide["**kernel**"] / wide["`np.copyto`"],
        "kernel ÷ `fht-cpu`, d = 256": wide["**kernel**"] / wide["`fht-cpu`"],
        "kernel ÷ `np.copyto`, d = 8": narrow["**kernel**"] / narrow["`np.copyto`"],
    }
    return f"{table(['GB/s, median', 'd = 256', 'd = 8'], rows)}\n\n{figures(ratios)}"


def kernel(A: np.ndarray, plan: bgp.Plan) -> None:
    """One streaming task, as a worker runs it."""
    data, spec = open_arguments(A, None, DataOptions(), LocalRunner(None))
    sketch = StreamingAccumulator(spec, np.zeros(spec.width), Operator.of(plan, 1))
    data.run(read(sketch, shares=[Share([range(len(A))])], is_last=True))


def rates(d: int) -> dict[str, float]:
    A = np.random.default_rng(0).random((GIB // (8 * d), d))
    copy, by_column = A.copy(), np.ascontiguousarray(A.T)
    plan = bgp.plan(len(A), d, targets=0, sketch_rows=2**13, method="streaming")

    def in_segments(values: np.ndarray, axis: int) -> None:
        """The same transforms as the kernel's: one for each segment of each column."""
        length = plan.sketch_rows * plan.pool_size
        for part in [values.reshape(-1, length)] if axis else values.reshape(-1, length, d):
            fht_cpu.fht(part, axis=axis, num_threads=1)

    entrants = {
        "`np.copyto`": lambda: np.copyto(copy, A),
        "**kernel**": lambda: kernel(A, plan),
        "`fht-cpu`": lambda: in_segments(copy, 0),
        "`fht-cpu`, given a column-major copy": lambda: in_segments(by_column, 1),
    }
    race(entrants, 1)
    return {name: A.nbytes / timing.median / 1e9 for name, timing in race(entrants, 9, 8).items()}
