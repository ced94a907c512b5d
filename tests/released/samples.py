"""Files that the release wrote: how each was made, and what is read from it."""

import contextlib
import shutil
import sqlite3

import fsspec
import zarr
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

import bgp_dask as bgp

from .cases import SMALL, TABLE, held
from .data import numbers, table, write_zarr
from .recordings import RECORDED
from .running import answer, ended, printed, serving, submit

SAMPLES = RECORDED / "samples"
# A sketch names its source, and this URL is the same on every machine.
_SOURCE = "released://rows.zarr"
_STREAMING = {"intercept": True, "method": "streaming", "sketch_rows": 32, "pool_size": 4}
_FIT = {"kind": "fit", "source": "numbers.zarr", "target": "y", "seed": 7}
# By their idempotency keys.
JOBS = {
    "fit": _FIT,
    "refined": _FIT | TABLE | {"source": "hive", "method": "streaming", "cov": "HC1"},
    "warned": _FIT | {"eps": 0.1, "sketch_rows": 64},
    "failed": _FIT | {"target": "absent"},
    "sketch": _FIT | {"kind": "sketch", "sketch_rows": 64, "out": "kept.sketch"},
    "update": {"kind": "update", "sketch": "kept.sketch"},
}


def _source(folder, rows):
    """Writes the rows into the folder, and points the URL at them."""

    class Released(fsspec.AbstractFileSystem):
        protocol, cachable = "released", False
        files = DirFileSystem(str(folder), LocalFileSystem())

        def ls(self, path, detail=True, **_):
            return self.files.ls(self._strip_protocol(path), detail)

        def _open(self, path, mode="rb", **_):
            return self.files.open(path, mode)

    fsspec.register_implementation("released", Released, clobber=True)
    write_zarr(folder / "rows.zarr", numbers(rows))
    return _SOURCE


def write_merged(out, lake):
    options = SMALL | TABLE | {"sketch_rows": 32}
    first = bgp.sketch(table(900), ["y", "z"], method="butterfly", **options)
    options |= {"sketch_rows": 64, "seed": 8, "method": "streaming"}
    second = bgp.sketch(table(700, 2, ("Oslo", "Accra")), ["y", "z"], **options)
    bgp.merge([first, second]).save(out)


def read_merged(folder):
    sketch = bgp.open_sketch(SAMPLES / "merged.sketch")
    sketch.save(folder / "copy")
    return held(sketch) | {
        "subset": sketch.solve(["day", "city"], ridge=3.0).to_dict(),
        "predict": sketch.solve().predict(table(8, 4)),
        "appended": held(sketch.append(table(200, 3, ("Bern", "Lima")))),
        "saved again": held(bgp.open_sketch(folder / "copy")),
    }


def write_following(out, lake):
    bgp.sketch(_source(lake, 2000), "y", features=["d", "a"], sketch_rows=32, seed=7, out=out)


def read_following(folder):
    path = shutil.copytree(SAMPLES / "following.sketch", folder / "copy")
    sketch = bgp.open_sketch(path)
    _source(folder, 2300)
    sketch.update().save(path, overwrite=True)
    return held(sketch) | {"updated": held(bgp.open_sketch(path))}


def write_unfinished(out, lake):
    def stop(stage, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        bgp.sketch(_source(lake, 5000), "y", seed=7, out=out, progress=stop, **_STREAMING)
    assert not bgp.open_sketch(out).finished


def read_unfinished(folder):
    path = shutil.copytree(SAMPLES / "unfinished.sketch", folder / "copy")
    before = bgp.open_sketch(path).to_dict()
    source = _source(folder, 5000)
    # Only a run that skips the finished rows gets past this. The row is not a sampled one.
    zarr.open_array(folder / "rows.zarr")[100] = float("nan")
    bgp.sketch(source, "y", out=path, **_STREAMING)
    return {"checkpoint": before, "resumed": held(bgp.open_sketch(path))}


def write_ingested(out, lake):
    table(400).drop(columns="z").to_csv(lake / "short.csv", index=False)
    printed("ingest short.csv --out short.zarr --categorical year", lake)
    shutil.move(lake / "short.zarr", out)


def read_ingested(folder):
    fit = bgp.lstsq(
        SAMPLES / "ingested.zarr", "y", intercept=True, weights="w", missing="drop", seed=7
    )
    sketch = bgp.sketch(SAMPLES / "ingested.zarr", "y", **SMALL | TABLE)
    return {"exact": fit.to_dict(), "sketched": sketch.solve().to_dict(), "levels": sketch.levels}


def write_jobs(out, lake):
    (state := lake.with_name("first-state")).mkdir()
    with serving(lake, state) as http:
        for key, request in JOBS.items():
            ended(http, submit(http, request, key))
    with contextlib.closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        lines = list(database.iterdump())
        for name in ("application_id", "user_version"):
            lines += [f"PRAGMA {name} = {database.execute(f'PRAGMA {name}').fetchone()[0]};"]
    out.write_text("\n".join(lines).replace(str(lake), "/lake") + "\n", encoding="utf-8")


def serving_old_jobs(lake, state):
    script = (SAMPLES / "jobs.sql").read_text(encoding="utf-8").replace("/lake", str(lake))
    with contextlib.closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        database.executescript(script)
    return serving(lake, state)


def read_jobs(http):
    """The sample's jobs are the oldest, whatever has been submitted since."""
    listed = answer(http.get("/v1/jobs"))["jobs"][-len(JOBS) :]
    whole = [answer(http.get(f"/v1/jobs/{job['id']}")) for job in reversed(listed)]
    return {"listed": listed, "jobs": dict(zip(JOBS, whole, strict=True))}


WRITERS = {
    "merged.sketch": write_merged,
    "following.sketch": write_following,
    "unfinished.sketch": write_unfinished,
    "ingested.zarr": write_ingested,
    "jobs.sql": write_jobs,
}
READERS = {
    "merged.sketch": read_merged,
    "following.sketch": read_following,
    "unfinished.sketch": read_unfinished,
    "ingested.zarr": read_ingested,
}
