"""Panels in Parquet, and fits of them by us and by pyfixest, each in a process of its own."""

import warnings
from dataclasses import dataclass
from functools import partial

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bgp_dask as bgp

from .contest import fastest
from .harness import CORES, MIB, process_status, race_apart, table

_GROUP_ROWS = 10**6
_DEMEANERS = {
    "MAP, Rust": ("MapDemeaner", {"backend": "rust"}),
    "MAP, numba": ("MapDemeaner", {"backend": "numba"}),
    "LSMR": ("LsmrDemeaner", {}),
}


@dataclass(frozen=True)
class Answer:
    coef: np.ndarray
    std_error: np.ndarray
    reads: int
    peak: int
    """The most that its process has ever held."""


def write_panel(path: str, levels: dict[str, np.ndarray], numbers: int) -> str:
    """The numbers are correlated with every effect."""
    rng = np.random.default_rng(1)
    effects = sum(rng.normal(size=codes.max() + 1)[codes] for codes in levels.values())
    columns = {f"x{j}": rng.normal(size=len(effects)) + effects / 2 for j in range(numbers)}
    y = sum(columns.values()) + effects + rng.normal(size=len(effects))
    pq.write_table(pa.table(columns | levels | {"y": y}), path, row_group_size=_GROUP_ROWS)
    return path


def by_us(formula: str, path: str) -> Answer:
    with dask.config.set(num_workers=CORES):
        fit = bgp.regress(formula, path, cluster="firm")
    assert fit.converged
    return Answer(fit.coef, fit.std_error, fit.passes, process_status("VmHWM"))


def by_pyfixest(demeaner: str, formula: str, path: str) -> Answer:
    import pyfixest  # here, so that our own process does not carry it

    kind, settings = _DEMEANERS[demeaner]
    with warnings.catch_warnings(action="ignore"):
        fit = pyfixest.feols(
            formula,
            pq.read_table(path).to_pandas(split_blocks=True, self_destruct=True),
            vcov={"CRV1": "firm"},
            demeaner=getattr(pyfixest, kind)(**settings),
            copy_data=False,
            store_data=False,
            lean=True,
        )
    return Answer(fit.coef().to_numpy(), fit.se().to_numpy(), 1, process_status("VmHWM"))


def fastest_demeaner(formula: str, trial: str) -> str:
    return fastest({name: partial(by_pyfixest, name, formula) for name in _DEMEANERS}, trial)[0]


def compared(formula: str, path: str, trial: str, demeaner: str, tenfold: str = "") -> str:
    """Each process warms up on the smaller `trial`. We alone fit `tenfold`, and only once."""
    rival, ours = f"pyfixest ({demeaner})", "**`regress`**"
    jobs = {rival: partial(by_pyfixest, demeaner, formula), ours: partial(by_us, formula)}
    timings = race_apart({name: (job, path) for name, job in jobs.items()}, trial)
    if tenfold:
        timings |= race_apart({f"{ours}, ten times the rows": (jobs[ours], tenfold)}, trial, 1)
    theirs, own = timings[rival].result, timings[ours].result
    rows = [[n, t, t.result.reads, f"{t.result.peak / MIB:,.0f}"] for n, t in timings.items()]
    apart = np.abs((own.coef - theirs.coef) / own.std_error).max()
    return (
        f"{table(['job', 'seconds: median (range)', 'reads', 'peak MiB'], rows)}\n\n"
        f"pyfixest takes {timings[rival].median / timings[ours].median:.1f} times as long, and "
        f"{theirs.peak / own.peak:.1f} times the memory. The coefficients differ by at most "
        f"{apart:.0e} standard errors."
    )
