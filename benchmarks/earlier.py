"""python -m benchmarks.earlier CHECKOUT [GROUP ...]: our jobs, beside those of another checkout.

Each checkout has a process of its own, and the two take turns on the same files. A group is a
function here that writes some data and yields jobs on it. This prints a table, and changes no page.
"""

import argparse
import contextlib
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import zarr

import bgp_dask as bgp

from . import effects, formulas, hard_panel, logit, scoring, sources, startup, tables, wide_logit
from .contest import ours
from .harness import CORES, cluster, race, table
from .panels import by_us
from .stores import Problem, independent_problem, make_problem
from .tall import M

Jobs = Iterator[tuple[str, Callable[[], Any]]]
_STREAMING, _BUTTERFLY = {"sketch_rows": M, "method": "streaming"}, {"sketch_rows": M}
_NUMBERS = [f"x{j}" for j in range(8)]
_PLAIN = f"y ~ {' + '.join(_NUMBERS)}"
_clusters = contextlib.ExitStack()


@functools.cache
def _client() -> Any:
    return _clusters.enter_context(cluster(None))


def _close_cluster() -> None:
    """An idle cluster still takes a little of the cores."""
    _clusters.close()
    _client.cache_clear()


def _lstsq(problem: Problem, on_cluster: bool = False, **options: Any) -> None:
    ours(_client() if on_cluster else None, **options)(problem)


def _call(function: str, *arguments: Any, **options: Any) -> None:
    getattr(bgp, function)(*arguments, **options)


_in_memory = functools.cache(lambda path: zarr.open_array(path)[:])
_opened_sketch, _opened_fit = functools.cache(bgp.open_sketch), functools.cache(bgp.open_fit)


def _lstsq_in_memory(problem: Problem, **options: Any) -> None:
    bgp.lstsq(_in_memory(problem.A), _in_memory(problem.b), seed=1, **options)


def _with_sketch(path: str, method: str, *arguments: Any) -> None:
    getattr(_opened_sketch(path), method)(*arguments)


def _score(fit: str, suffix: str, lake: str) -> None:
    scoring.into_new_output(partial(scoring.by_us, _opened_fit(fit)), suffix, lake)


def _in_new_process(code: str) -> None:
    home = str(Path(bgp.__file__).parent.parent)
    subprocess.run([sys.executable, "-c", code], cwd=home, check=True)


def _run(job: Callable[[], Any]) -> None:
    with dask.config.set(num_workers=CORES):
        job()


def narrow(folder: str) -> Jobs:
    problem = independent_problem(folder, 2**24, 16)
    for method in ("gram", "progressive", "streaming", "butterfly"):
        yield f"2²⁴ × 16, {method}", partial(_lstsq, problem, method=method)
    yield "2²⁴ × 16, full", partial(_lstsq, problem, accuracy="full")
    yield "2²⁴ × 16, full, in memory", partial(_lstsq_in_memory, problem, accuracy="full")
    yield "2²⁴ × 16, streaming, in memory", partial(_lstsq_in_memory, problem, **_STREAMING)
    yield "2²⁴ × 16, full, cluster", partial(_lstsq, problem, True, accuracy="full")


def tall(folder: str) -> Jobs:
    problem = independent_problem(folder, 2**21, 256)
    lstsq, arrays = partial(_lstsq, problem), {"X": problem.A, "y": problem.b}
    for accuracy in ("full", "statistical", "sketch"):
        yield f"2²¹ × 256, {accuracy}", partial(lstsq, method="auto", accuracy=accuracy)
    yield "2²¹ × 256, streaming", partial(lstsq, **_STREAMING)
    yield "2²¹ × 256, formula", partial(_call, "regress", "y ~ X", arrays)
    yield "2²¹ × 256, lasso", partial(_call, "penalty_path", "y ~ X", arrays, seed=1)
    for accuracy in ("full", "statistical"):
        yield f"2²¹ × 256, {accuracy}, cluster", partial(lstsq, True, accuracy=accuracy)
    yield "2²¹ × 256, streaming, cluster", partial(lstsq, True, **_STREAMING)
    yield "2²¹ × 256, butterfly, cluster", partial(lstsq, True, **_BUTTERFLY)
    yield "2²¹ × 256, butterfly, workers' disks", partial(lstsq, True, scratch=False, **_BUTTERFLY)


def wide(folder: str) -> Jobs:
    problem = independent_problem(folder, 2**20, 1024)
    for accuracy in ("full", "statistical", "sketch"):
        yield f"2²⁰ × 1,024, {accuracy}", partial(_lstsq, problem, method="auto", accuracy=accuracy)
    problem = independent_problem(folder, 2**17, 2048)
    for method in ("gram", "progressive"):
        yield f"2¹⁷ × 2,048, {method}", partial(_lstsq, problem, method=method)


def awkward(folder: str) -> Jobs:
    problem = make_problem(folder, 2**17, 256, condition=1e7)
    yield "2¹⁷ × 256, condition 10⁷, full", partial(_lstsq, problem, accuracy="full")
    problem = make_problem(folder, 2**21, 256, compressed=True)
    yield "compressed, streaming, cluster", partial(_lstsq, problem, True, **_STREAMING)


def stored(folder: str) -> Jobs:
    problem, path = make_problem(folder, 2**21, 256), f"{folder}/sketch"
    yield "sketch afresh", partial(_call, "sketch", problem.A, problem.b, **_STREAMING)
    bgp.sketch(problem.A, problem.b, out=path, **_STREAMING)
    zarr.open_array(problem.A).append(np.ones((2**21 // 100, 256)))
    zarr.open_array(problem.b).append(np.ones(2**21 // 100))
    yield "update after 1% growth", partial(_with_sketch, path, "update")
    yield "solve for 32 columns", partial(_with_sketch, path, "solve", range(0, 256, 8))


def files(folder: str) -> Jobs:
    parquet, csv = tables.write(folder)
    yield "Parquet, 8 numbers", partial(tables.fit, parquet)
    yield "Parquet, 8 numbers and 50 levels", partial(tables.fit, parquet, [*_NUMBERS, "shop"])
    yield "CSV, 8 numbers", partial(tables.fit, csv)
    yield "Parquet, lasso", partial(_call, "penalty_path", f"{_PLAIN} + shop", parquet, seed=1)


def streamed(folder: str) -> Jobs:
    for case in sources.CASES:
        yield f"streaming from {case}", partial(sources.fit, sources.write(folder, case))


def models(folder: str) -> Jobs:
    yield from formulas.jobs(folder).items()


def absorbed(folder: str) -> Jobs:
    path = effects.write(f"{folder}/panel.parquet", 1)
    yield "two effects, clustered", partial(by_us, effects.FORMULA, path)
    path = hard_panel.write(f"{folder}/hard.parquet", hard_panel.WORKERS)
    yield "three effects, barely connected", partial(by_us, hard_panel.FORMULA, path)


def logits(folder: str) -> Jobs:
    path = logit.write(f"{folder}/t.parquet", 10**7)
    problem = wide_logit.with_outcomes(folder, 2**21)
    for accuracy in ("full", "statistical"):
        yield f"logit, {accuracy}", partial(logit.by_us, accuracy, path)
        yield f"wide logit, {accuracy}", partial(wide_logit.by_us, problem, accuracy=accuracy)


def scored(folder: str) -> Jobs:
    lake, tenth = scoring.write_lakes(folder)
    for i, (name, (fit, _, suffix)) in enumerate(scoring.cases(tenth).items()):
        fit.save(path := f"{folder}/{i}.fit")
        yield f"scoring, {name}", partial(_score, path, suffix, lake)


def starts(folder: str) -> Jobs:
    for name, code in startup.scripts(folder).items():
        yield f"a new process, {name}", partial(_in_new_process, code)


_GROUPS = {
    group.__name__: group
    for group in (
        narrow,
        tall,
        wide,
        awkward,
        stored,
        files,
        streamed,
        models,
        absorbed,
        logits,
        scored,
        starts,
    )
}


@contextlib.contextmanager
def _process_for(checkout: Path) -> Iterator[ProcessPoolExecutor]:
    """Start a process that has the checkout's package, and this checkout's benchmarks."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        os.symlink(checkout / "bgp_dask", f"{folder}/bgp_dask")
        sys.path.insert(0, folder)  # a spawned process starts with its parent's path
        loaded = pool.submit(_package_folder).result()
        sys.path.remove(folder)
        if loaded != checkout / "bgp_dask":
            raise SystemExit(f"{checkout} has no bgp_dask folder")
        yield pool


def _package_folder() -> Path:
    return Path(bgp.__file__).parent.resolve()


def _raced(pools: dict[str, ProcessPoolExecutor], job: Callable[[], Any]) -> list[object]:
    def in_turn(pool: ProcessPoolExecutor) -> None:
        pool.submit(_run, job).result()

    entrants = {name: partial(in_turn, pool) for name, pool in pools.items()}
    race(entrants, 1)  # compiles the kernels, and fills the page cache
    then, now = race(entrants, 41, patience=8).values()
    for pool in pools.values():
        pool.submit(_close_cluster).result()
    # A machine's speed drifts, so each run is compared only with its neighbour.
    ratios = [b / a for a, b in zip(then.seconds, now.seconds, strict=False)]
    low, middle, high = np.quantile(ratios, [0.25, 0.5, 0.75])
    return [then, now, f"{middle:.2f} ({low:.2f}–{high:.2f})"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(_GROUPS))
    options, rows = parser.parse_args(), []
    for group in set(options.groups) - set(_GROUPS):
        parser.error(f"there is no group {group!r}")
    here = _package_folder().parent
    with _process_for(options.checkout.resolve()) as then, _process_for(here) as now:
        for group in options.groups or _GROUPS:
            with tempfile.TemporaryDirectory(prefix="bgp-bench-") as folder:
                for name, job in _GROUPS[group](folder):
                    rows.append([name, *_raced({"then": then, "now": now}, job)])
                    print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    print(table(["job", "then, s", "now, s", "now ÷ then: median (quartiles)"], rows))


if __name__ == "__main__":
    main()
