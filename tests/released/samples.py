"""Files that the releases wrote: how each was made, and what is read from it."""

import contextlib
import shutil
import sqlite3
import warnings

import fsspec
import pandas as pd
import zarr
from fsspec.implementations.dirfs import DirFileSystem
from fsspec.implementations.local import LocalFileSystem

import bgp_dask as bgp

from .cases import SMALL, TABLE, held
from .data import NAMES, numbers, panel, table, write_zarr
from .model_cases import EXACT, effects, figures, labelled
from .recordings import RECORDED, promised
from .running import answer, ended, printed, serving, submit

# A sketch names its source, and this URL is the same on every machine.
_SOURCE = "released://rows.zarr"
_STREAMING = {"intercept": True, "method": "streaming", "sketch_rows": 32, "pool_size": 4}
_LONG = 600_000  # enough rows for an exact sketch to save a checkpoint
_FIT = {"kind": "fit", "source": "numbers.zarr", "target": "y", "seed": 7}
# By their idempotency keys.
SKETCH_JOBS = {
    "fit": _FIT,
    "refined": _FIT | TABLE | {"source": "hive", "method": "streaming", "cov": "HC1"},
    "warned": _FIT | {"eps": 0.1, "sketch_rows": 64},
    "failed": _FIT | {"target": "absent"},
    "sketch": _FIT | {"kind": "sketch", "sketch_rows": 64, "out": "kept.sketch"},
    "update": {"kind": "update", "sketch": "kept.sketch"},
}
_REGRESS = {"kind": "regress", "formula": "y ~ x | firm", "source": "panel", "seed": 7}
MODEL_JOBS = {
    "fit": _FIT | {"accuracy": "full"},
    "regress": _REGRESS | {"cluster": "firm", "where": "year > 2018", "save": "kept.fit"},
    "glm": _REGRESS | {"formula": "union ~ x + sector", "family": "binomial", "link": "probit"},
    "path": _REGRESS | {"kind": "path", "formula": "y ~ x + sector", "alphas": [0.5, 0.01]},
    "predict": {"kind": "predict", "fit": "kept.fit", "source": "panel", "out": "kept.parquet"},
    "failed": _REGRESS | {"formula": "y ~ absent"},
    "sketch": _FIT | {"kind": "sketch", "method": "gram", "out": "kept.sketch"},
}


def sample_path(release, name):
    return RECORDED / release / "samples" / name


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


def read_merged(sample, folder):
    sketch = bgp.open_sketch(sample)
    sketch.save(folder / "copy")
    return held(sketch) | {
        "subset": sketch.solve(["day", "city"], ridge=3.0).to_dict(),
        "predict": sketch.solve().predict(table(8, 4)),
        "appended": held(sketch.append(table(200, 3, ("Bern", "Lima")))),
        "saved again": held(bgp.open_sketch(folder / "copy")),
    }


def write_following(out, lake):
    bgp.sketch(_source(lake, 2000), "y", features=["d", "a"], sketch_rows=32, seed=7, out=out)


def read_following(sample, folder):
    path = shutil.copytree(sample, folder / "copy")
    sketch = bgp.open_sketch(path)
    _source(folder, 2300)
    sketch.update().save(path, overwrite=True)
    return held(sketch) | {"updated": held(bgp.open_sketch(path))}


def _stop(stage, done, total):
    if done > total / 3:
        raise KeyboardInterrupt


def write_unfinished(out, lake):
    with contextlib.suppress(KeyboardInterrupt):
        bgp.sketch(_source(lake, 5000), "y", seed=7, out=out, progress=_stop, **_STREAMING)
    assert not bgp.open_sketch(out).finished


def read_unfinished(sample, folder):
    path = shutil.copytree(sample, folder / "copy")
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


def read_ingested(sample, folder):
    fit = bgp.lstsq(sample, "y", intercept=True, weights="w", missing="drop", seed=7)
    sketch = bgp.sketch(sample, "y", **SMALL | TABLE)
    return {"exact": fit.to_dict(), "sketched": sketch.solve().to_dict(), "levels": sketch.levels}


def write_exact(out, lake):
    first = bgp.sketch(table(900), ["y", "z"], **EXACT | TABLE)
    second = bgp.sketch(table(700, 2, ("Oslo", "Accra")), ["y", "z"], **EXACT | TABLE | {"seed": 8})
    bgp.merge([first, second]).save(out)


def _solved(sketch):
    return {"sketch": promised(sketch.to_dict()), "fit": figures(sketch.solve())}


def read_exact(sample, folder):
    sketch = bgp.open_sketch(sample)
    sketch.save(folder / "copy")
    return _solved(sketch) | {
        "subset": figures(sketch.solve(["day", "city"], ridge=3.0)),
        "appended": _solved(sketch.append(table(200, 3, ("Bern", "Lima")))),
        "saved again": bgp.open_sketch(folder / "copy").solve().coef,
    }


def _csv_files(folder, *rows):
    """Writes a file for each count of rows, in which -999 marks a gap."""
    _source(folder, 1)
    (folder / "parts").mkdir()
    for i, count in enumerate(rows):
        part = pd.DataFrame(numbers(count, i), columns=NAMES)
        part.loc[7, "a"] = -999
        part.to_csv(folder / "parts" / f"{i}.csv", index=False, lineterminator="\n")
    return "released://parts/*.csv"


def write_following_files(out, lake):
    options = {"csv_options": {"na_values": ["-999.0"]}, "missing": "drop", "seed": 7}
    bgp.sketch(_csv_files(lake, 300, 200), "y", out=out, **_STREAMING | options)


def read_following_files(sample, folder):
    """One file has grown and another is new, and both need the stored options."""
    sketch = bgp.open_sketch(sample)
    _csv_files(folder, 300, 260, 100)
    with warnings.catch_warnings(
        action="ignore", category=bgp.BGPWarning
    ):  # the files' times differ
        return _solved(sketch) | {"updated": _solved(sketch.update())}


def write_unfinished_exact(out, lake):
    with contextlib.suppress(KeyboardInterrupt):
        bgp.sketch(_source(lake, _LONG), "y", out=out, progress=_stop, **EXACT)
    assert not bgp.open_sketch(out).finished


def read_unfinished_exact(sample, folder):
    path = shutil.copytree(sample, folder / "copy")
    before = promised(bgp.open_sketch(path).to_dict())
    source = _source(folder, _LONG)
    # A run that summed the finished rows again would give another fit.
    zarr.open_array(folder / "rows.zarr")[100] = 50.0
    bgp.sketch(source, "y", out=path, **EXACT)
    return {"checkpoint": before, "resumed": _solved(bgp.open_sketch(path))}


def _write_marked_csv(path, rows):
    rows.to_csv(path, index=False, na_rep="-999")
    return path


def _fit_writer(formula, **options):
    def write(out, lake):
        source = _write_marked_csv(lake / "marked.csv", panel())
        reading = {"csv_options": {"na_values": ["-999"]}}
        bgp.regress(formula, source, seed=7, **reading | options).save(out)

    return write


def read_fit(sample, folder):
    """`tests/saved` has more kinds of fit, but asks only for their `to_dict()` and predictions."""
    fit = bgp.open_fit(sample)
    fit.save(folder / "copy.fit")
    return {
        "to_dict": promised(fit.to_dict()),
        "table": labelled(fit.table()),
        "covariance": labelled(fit.covariance()),
        "fixed_effects": effects(fit),
        "predict": fit.predict(_write_marked_csv(folder / "new.csv", panel()[:8])).compute(),
        "saved again": bgp.open_fit(folder / "copy.fit").to_dict() == fit.to_dict(),
    }


def write_jobs(out, lake, jobs, unfinished):
    (state := lake.with_name("first-state")).mkdir()
    with serving(lake, state) as http:
        for key, request in jobs.items():
            ended(http, submit(http, request, key))
        for key, request in unfinished.items():
            submit(http, request, key)
    with contextlib.closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        left = database.execute("SELECT count(*) FROM jobs WHERE finished_at IS NULL").fetchone()
        assert left == (len(unfinished),)
        lines = list(database.iterdump())
        for name in ("application_id", "user_version"):
            lines += [f"PRAGMA {name} = {database.execute(f'PRAGMA {name}').fetchone()[0]};"]
    out.write_text("\n".join(lines).replace(str(lake), "/lake") + "\n", encoding="utf-8")


def old_jobs(release):
    return sample_path(release, "jobs.sql").read_text(encoding="utf-8")


def serving_old_jobs(release, lake, state):
    with contextlib.closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        database.executescript(old_jobs(release).replace("/lake", str(lake)))
    return serving(lake, state)


def read_jobs(http, jobs):
    """The sample's jobs are the oldest, whatever has been submitted since."""
    listed = answer(http.get("/v1/jobs"))["jobs"][-len(jobs) :]
    whole = [answer(http.get(f"/v1/jobs/{job['id']}")) for job in reversed(listed)]
    return {"listed": listed, "jobs": dict(zip(jobs, whole, strict=True))}


# For each sample, what wrote it and what reads it.
SKETCH_SAMPLES = {
    "merged.sketch": (write_merged, read_merged),
    "following.sketch": (write_following, read_following),
    "unfinished.sketch": (write_unfinished, read_unfinished),
    "ingested.zarr": (write_ingested, read_ingested),
}
MODEL_SAMPLES = {
    "exact.sketch": (write_exact, read_exact),
    "following-files.sketch": (write_following_files, read_following_files),
    "unfinished-exact.sketch": (write_unfinished_exact, read_unfinished_exact),
    "three-effects.fit": (
        _fit_writer(
            "y ~ scale(gappy) + z | state + year + sector^shift", cluster=["firm", "state"]
        ),
        read_fit,
    ),
    "gamma.fit": (_fit_writer("amount ~ gappy + sector", family="gamma", weights="w"), read_fit),
}
