"""Write a release's folder in `recorded/`. Never run it to make a failing test pass.

In `tests/`, run `PYTHONPATH=CHECKOUT python -m released.record RELEASE`, where CHECKOUT holds that
release, and check the path that it prints.
A sample that exists is kept: delete it to have it written again.
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import bgp_dask as bgp

from . import samples, surface
from .data import write_lake
from .recordings import RECORDED, plain
from .releases import RELEASES


def _lines(value, depth):
    """JSON with a line for each entry down to that depth."""
    if depth and isinstance(value, dict):
        entries = [f"{json.dumps(key)}: {_lines(each, depth - 1)}" for key, each in value.items()]
        return "{\n" + ",\n".join(entries) + "\n}"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def record(commit, folder):
    def new(name):
        (folder / name).mkdir()
        return folder / name

    release, kept = RELEASES[commit], samples.sample_path(commit, "")
    kept.mkdir(parents=True, exist_ok=True)
    writers = {name: write for name, (write, _) in release.samples.items()}
    writers["jobs.sql"] = partial(
        samples.write_jobs, jobs=release.jobs, unfinished=release.unfinished_jobs
    )
    for name, write in writers.items():
        if not (kept / name).exists():
            write(kept / name, write_lake(new(f"writing-{name}")))
    for lock in kept.glob("*/.lock"):
        lock.unlink()
    lake = write_lake(new("lake"))
    interface = {"python": surface.python_surface(), "commands": surface.command_surface()}
    results = {name: case(lake) for name, case in release.cases.items()}
    stored = {name: read(kept / name, new(name)) for name, (_, read) in release.samples.items()}
    with samples.serving_old_jobs(commit, lake, new("state")) as http:
        interface["service"] = surface.service_surface(http)
        stored["jobs.sql"] = samples.read_jobs(http, release.jobs)
        results["service"] = release.service_answers(http, lake)
    for name, value, depth in (
        ("surface", interface, 2),
        ("results", results, 1),
        ("samples", stored, 2),
    ):
        text = _lines(plain(value, lake), depth) + "\n"
        (RECORDED / commit / f"{name}.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    print(f"Recording bgp-dask {bgp.__version__} from {Path(bgp.__file__).parent}")
    with tempfile.TemporaryDirectory() as temporary:
        record(sys.argv[1], Path(temporary).resolve())
