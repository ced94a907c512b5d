"""Write `recorded/` from a release. Never run it to make a failing test pass.

Copy this folder into a checkout of the release, and there run `python -m tests.released.record`.
A sample that exists is kept: delete it to have it written again.
"""

import json
import tempfile
from pathlib import Path

import bgp_dask as bgp

from . import samples, surface
from .cases import CASES, service_answers
from .data import write_lake
from .recordings import RECORDED, plain


def _lines(value, depth):
    """JSON with a line for each entry down to that depth."""
    if depth and isinstance(value, dict):
        entries = [f"{json.dumps(key)}: {_lines(each, depth - 1)}" for key, each in value.items()]
        return "{\n" + ",\n".join(entries) + "\n}"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def record(folder):
    def new(name):
        (folder / name).mkdir()
        return folder / name

    samples.SAMPLES.mkdir(parents=True, exist_ok=True)
    for name, write in samples.WRITERS.items():
        if not (samples.SAMPLES / name).exists():
            write(samples.SAMPLES / name, write_lake(new(f"writing-{name}")))
    for lock in samples.SAMPLES.glob("*/.lock"):
        lock.unlink()
    lake = write_lake(new("lake"))
    interface = {"python": surface.python_surface(), "commands": surface.command_surface()}
    results = {name: case(lake) for name, case in CASES.items()}
    stored = {name: read(new(name)) for name, read in samples.READERS.items()}
    with samples.serving_old_jobs(lake, new("state")) as http:
        interface["service"] = surface.service_surface(http)
        stored["jobs.sql"] = samples.read_jobs(http)
        results["service"] = service_answers(http)
    for name, value, depth in (
        ("surface", interface, 2),
        ("results", results, 1),
        ("samples", stored, 2),
    ):
        text = _lines(plain(value, lake), depth) + "\n"
        (RECORDED / f"{name}.json").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    print(f"Recording bgp-dask {bgp.__version__} from {Path(bgp.__file__).parent}")
    with tempfile.TemporaryDirectory() as temporary:
        record(Path(temporary).resolve())
