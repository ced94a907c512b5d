"""Saving and opening: crashes, full disks, races and damage."""

import hashlib
import json
import resource
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import bgp_dask as bgp

from ..helpers.inputs import SAMPLES, save
from ..helpers.oracles import assert_same_fit
from ..helpers.processes import in_child, killed_at
from ..helpers.s3 import BUCKET, KEY, SECRET
from ..helpers.sketches import arrays_in, small, table

SAMPLE = SAMPLES / "sketches" / "version-1"


@pytest.fixture(scope="module")
def old():
    return small(table(300, 0), 1, weights="w")


@pytest.fixture(scope="module")
def new(old):
    return old.append(table(100, 1, "ab"))


def test_a_round_trip_loses_nothing(new, tmp_path):
    new.save(tmp_path / "a/b")
    opened = bgp.open_sketch(tmp_path / "a/b")
    assert opened.to_dict() == new.to_dict()
    assert opened.solve().to_dict() == new.solve().to_dict()
    with pytest.raises(ValueError, match="is a stored sketch, not data"):
        bgp.lstsq(tmp_path / "a/b", "y")
    with pytest.raises(ValueError, match="share their random draws"):
        bgp.merge([opened, new])


def test_plain_zarr_can_open_check_and_solve_it(tmp_path, problem):
    sketch = bgp.sketch(
        np.tile(problem[0][:99], 7), problem[1][:99], sketch_rows=2**16, out=tmp_path / "s"
    )
    group = zarr.open_group(tmp_path / "s", mode="r")
    entry = group.attrs["sketch"]
    values = group[entry["array"]][:]
    assert group[entry["array"]].nchunks == 2
    text = json.dumps(entry["description"], sort_keys=True, separators=(",", ":"))
    assert hashlib.sha256(text.encode() + values.tobytes()).hexdigest() == entry["checksum"]
    coef = bgp.open_sketch(tmp_path / "s").solve(range(11)).coef
    np.testing.assert_allclose(np.linalg.lstsq(values[:, :11], values[:, -1])[0], coef)
    assert coef.tolist() == sketch.solve(range(11)).coef.tolist()


def test_version_1_still_opens(tmp_path):
    sketch, expected = (
        bgp.open_sketch(SAMPLE / "sketch"),
        json.loads((SAMPLE / "fit.json").read_text()),
    )
    fit = sketch.solve().to_dict()
    assert (fit["feature_names"], fit["n_rows"]) == (expected["feature_names"], expected["n_rows"])
    for name in ("coef", "intercept", "sketch_error"):
        np.testing.assert_allclose(fit[name], expected[name], rtol=1e-11)
    assert not bgp.open_sketch(SAMPLE / "checkpoint").finished


def test_version_1_still_recognises_its_source(tmp_path):
    import fsspec

    # The sample follows this URL, which is the same on every machine.
    fsspec.register_implementation("sample", sample_file_system(tmp_path), clobber=True)
    shutil.copy(SAMPLE / "rows.csv", tmp_path)
    with open(tmp_path / "rows.csv", "a") as file:
        file.write("1,a,0.5,2\n")
    sketch = bgp.open_sketch(SAMPLE / "sketch")
    assert sketch.update().n_rows == sketch.n_rows + 1


def sample_file_system(folder):
    from fsspec.implementations.dirfs import DirFileSystem
    from fsspec.implementations.local import LocalFileSystem

    class Sample(DirFileSystem):
        protocol, cachable = "sample", False

        def __init__(self, **_):
            super().__init__(str(folder), LocalFileSystem())

    return Sample


def test_only_a_sketch_is_replaced_and_only_on_request(old, new, tmp_path):
    old.save(tmp_path / "sketch")
    with pytest.raises(ValueError, match=r"already holds a sketch.*overwrite"):
        new.save(tmp_path / "sketch")
    new.save(tmp_path / "sketch", overwrite=True)
    assert bgp.open_sketch(tmp_path / "sketch").n_rows == 400
    assert len(arrays_in(tmp_path / "sketch")) == 1
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/mine.txt").write_text("mine")
    zarr.create_group(tmp_path / "group")
    before = sorted(tmp_path.rglob("*"))
    for name in ("notes", "notes/mine.txt", "notes/mine.txt/deeper", "group"):
        with pytest.raises(ValueError, match=r"is not a sketch|Cannot write|Cannot open"):
            new.save(tmp_path / name, overwrite=True)
        with pytest.raises(ValueError, match="no sketch at"):
            bgp.open_sketch(tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_output_may_not_lie_in_an_input(problem, tmp_path):
    A, b = (save(tmp_path / name, values) for name, values in zip("Ab", problem, strict=True))
    sketch, before = bgp.sketch(A, b, sketch_rows=64), sorted(tmp_path.rglob("*"))
    for out in (A, f"{A}/sketch", f"{b}/c/sketch"):
        for write in (sketch.save, lambda out, **more: bgp.sketch(A, b, out=out, **more)):
            with pytest.raises(ValueError, match="overlaps the input"):
                write(out, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("pattern", "spoil", "message"),
    [
        ("values-*/c.0.0", lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:], "checksum"),
        ("values-*/c.0.0", lambda data: data[:-8], "wrong size"),
        ("values-*/c.0.0", None, "absent"),
        ("zarr.json", lambda data: data.replace(b'"n_rows": 300', b'"n_rows": 301'), "checksum"),
        (
            "zarr.json",
            lambda data: data.replace(b'"shape": [32', b'"shape": [3200000000000'),
            "absent",
        ),
        ("zarr.json", lambda data: data.replace(b'"checksum"', b'"sum"'), "damaged"),
        ("zarr.json", lambda data: data[:200], "cannot be parsed"),
        (
            "zarr.json",
            lambda data: data.replace(b'"version": 2', b'"version": 3'),
            "Upgrade bgp-dask",
        ),
    ],
)
def test_damage_is_reported(old, tmp_path, pattern, spoil, message):
    old.save(tmp_path)
    (file,) = tmp_path.glob(pattern)
    file.write_bytes(spoil(file.read_bytes())) if spoil else file.unlink()
    with pytest.raises(ValueError, match=message):
        bgp.open_sketch(tmp_path)


def test_a_newer_version_is_not_overwritten(old, tmp_path):
    zarr.create_group(tmp_path, attributes={"format": "bgp-dask sketch", "version": 3})
    with pytest.raises(ValueError, match="format version 3"):
        old.save(tmp_path, overwrite=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_each_step_of_a_write(old, new, tmp_path, replacing):
    outcomes, path = [], tmp_path / "sketch"
    for step in range(1, 100):
        shutil.rmtree(path, ignore_errors=True)
        if replacing:
            small(table(300, 0), 1, weights="w").save(path)
        fresh = bgp.Sketch(new._state)
        killed = killed_at(step, path, lambda fresh=fresh: fresh.save(path, overwrite=True))
        outcomes.append(bgp.open_sketch(path).n_rows if (path / "zarr.json").exists() else 0)
        fresh.save(path, overwrite=bool(outcomes[-1]))
        assert len(arrays_in(path)) == 1
        if not killed:
            break
    assert 10 < len(outcomes) < 99
    assert outcomes == sorted(outcomes)
    assert set(outcomes[:-1]) == {300 * replacing, 400}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("room", [100, 1500])
def test_a_write_that_runs_out_of_room(old, new, tmp_path, room):
    """The limit stops the values' file, or else the group's."""
    old.save(tmp_path)
    tiny = small(table(300, 0, "abcdefghi"), 1, sketch_rows=16)

    def cramped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        with pytest.raises(bgp.BGPError, match="before is intact"):
            bgp.merge([tiny, *(small(table(9, i, "a"), 2 + i) for i in range(9))]).save(
                tmp_path, overwrite=True
            )

    assert in_child(cramped) == 0
    assert_same_fit(bgp.open_sketch(tmp_path).solve(), old.solve())
    assert len(arrays_in(tmp_path)) == 1


def test_a_full_disk(old, tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", str(tmp_path)]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("cannot mount a small disk")
    try:
        old.save(tmp_path / "sketch")
        with pytest.raises(bgp.BGPError, match="No space left"):
            small(table(300, 0), 1, sketch_rows=4096).save(tmp_path / "sketch", overwrite=True)
        assert_same_fit(bgp.open_sketch(tmp_path / "sketch").solve(), old.solve())
        assert len(arrays_in(tmp_path / "sketch")) == 1
    finally:
        subprocess.run(["umount", str(tmp_path)], check=True)


@pytest.fixture(params=["local", "s3"])
def place(request, tmp_path):
    if request.param == "local":
        return tmp_path / "sketch", {}
    return f"s3://{BUCKET}/{tmp_path.name}", {
        "storage_options": request.getfixturevalue("s3").options
    }


def test_of_writers_at_once_one_wins_and_the_others_are_told(place):
    (path, options), barrier = place, threading.Barrier(3)

    def write(sketch, overwrite):
        barrier.wait()
        try:
            sketch.save(path, overwrite=overwrite, **options)
        except bgp.BGPError as error:
            return str(error)
        return sketch.n_rows

    rivals = [small(table(50 + i, i), i) for i in range(3)]
    with ThreadPoolExecutor(3) as pool:
        for round_ in range(4):
            outcomes = list(pool.map(write, rivals, [bool(round_)] * 3))
            (winner,) = [outcome for outcome in outcomes if isinstance(outcome, int)]
            assert all(
                "Another writer" in o or "already holds" in o for o in outcomes if o != winner
            )
            assert bgp.open_sketch(path, **options).n_rows == winner
            rivals = [bgp.open_sketch(path, **options).append(table(5 + i, i)) for i in range(3)]


def test_s3_itself_refuses_a_stale_commit(s3, old, new):
    url, options = f"s3://{BUCKET}/stale", {"storage_options": s3.options}
    old.save(url, **options)
    pending = [small(table(77, 5), 5)]

    def slip_in(method, path):
        if method == "PUT" and path.endswith("stale/zarr.json") and pending:
            pending.pop().save(url, overwrite=True, **options)

    s3.spoil = slip_in
    try:
        with pytest.raises(bgp.BGPError, match="Another writer"):
            new.save(url, overwrite=True, **options)
    finally:
        s3.spoil = lambda *_: None
    assert bgp.open_sketch(url, **options).n_rows == 77


def test_a_lake_and_its_sketch_on_s3_keep_no_credentials(s3, tmp_path):
    options, out = {"storage_options": s3.options}, f"s3://{BUCKET}/kept"
    for day in range(2):
        table(100, day).to_parquet(tmp_path / f"{day}.parquet")
    s3.upload(tmp_path / "0.parquet", f"s3://{BUCKET}/days/0.parquet")
    bgp.sketch(f"s3://{BUCKET}/days", "y", sketch_rows=32, out=out, **options)
    s3.upload(tmp_path / "1.parquet", f"s3://{BUCKET}/days/1.parquet")
    bgp.open_sketch(out, **options).update(**options).save(out, overwrite=True, **options)
    root = s3.direct.get_object(Bucket=BUCKET, Key="kept/zarr.json")["Body"].read().decode()
    assert '"n_rows": 200' in root
    assert KEY not in root
    assert SECRET not in root
    assert s3.direct.list_objects_v2(Bucket=BUCKET, Prefix="kept/")["KeyCount"] == 3


def test_a_reader_never_sees_a_write_in_progress(old, new, tmp_path):
    old.save(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [s.save(tmp_path, overwrite=True) for s in [new, old] * 20])
        seen = set()
        while not writing.done():
            seen.add(bgp.open_sketch(tmp_path).n_rows)
        writing.result()
    assert seen == {300, 400}
