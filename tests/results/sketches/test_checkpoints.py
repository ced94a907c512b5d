"""A streaming sketch that is killed, and run again."""

import shutil

import numpy as np
import pytest
import zarr

import bgp_dask as bgp

from ...helpers.inputs import save
from ...helpers.oracles import assert_same_fit
from ...helpers.processes import bgp_dask, killed_at
from ...helpers.sketches import arrays_in

OPTIONS = {"intercept": True, "method": "streaming", "sketch_rows": 64, "pool_size": 4}


@pytest.fixture
def store(problem, tmp_path):
    return save(tmp_path / "table.zarr", np.c_[problem], chunks=(1500, 12))


def interrupted(source, out, **options):
    def stop(stage, done, total):
        if done > total / 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bgp.sketch(source, "x11", out=out, progress=stop, **OPTIONS | options)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_kill_at_each_step_of_each_checkpoint(problem, tmp_path):
    np.save(source := tmp_path / "rows.npy", np.c_[problem][:2500])  # zarr's threads do not fork
    out, reached = tmp_path / "sketch", set()

    def run():
        return bgp.sketch(source, "x11", out=out, seed=1, **OPTIONS)

    expected = bgp.lstsq(source, "x11", seed=1, **OPTIONS)
    for step in range(1, 200):
        shutil.rmtree(out, ignore_errors=True)
        if not killed_at(step, out, run):
            break
        found = bgp.open_sketch(out) if (out / "zarr.json").exists() else None
        reached.add(found.n_rows if found else 0)
        if not (found and found.finished):
            run()
            assert len(arrays_in(out)) == 1
        assert bgp.open_sketch(out).n_rows == 2500
        assert_same_fit(bgp.open_sketch(out).solve(), expected, 1e-11)
    assert step < 199
    assert len(reached) >= 3


def test_the_command_carries_on_with_the_first_seed_and_reads_no_row_again(store, tmp_path, client):
    out = tmp_path / "sketch"
    interrupted(store, out)
    part = bgp.open_sketch(out)
    expected = bgp.lstsq(store, "x11", seed=part.seed, **OPTIONS)
    assert "UNFINISHED" in str(part)
    for use in (
        part.solve,
        part.update,
        lambda: bgp.merge([part]),
        lambda: part.save(tmp_path / "x"),
    ):
        with pytest.raises(ValueError, match=f"unfinished: it holds {part.n_rows:,} of 20,011"):
            use()
    zarr.open_array(store)[500] = np.nan  # not one of the sampled rows
    flags = "--target x11 --method streaming --sketch-rows 64 --pool-size 4 --scheduler"
    done = bgp_dask("sketch", store, "--out", out, *flags.split(), client.scheduler.address)
    assert (done.returncode, done.stderr) == (0, "")
    assert_same_fit(bgp.open_sketch(out).solve(), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed"),
        ({"sketch_rows": 32, "pool_size": 8}, "sizes"),
        ({"method": "butterfly", "pool_size": None}, "method"),
        ({"features": ["x0"]}, "columns"),
        ({"intercept": False}, "intercept"),
        ({"missing": "drop"}, "missing"),
        (lambda z: z.append(np.ones((1, 12))), "contents"),
        (lambda z: z.__setitem__(0, 0.0), "contents"),
    ],
)
def test_a_resume_refuses_any_mismatch(store, tmp_path, change, message):
    out = tmp_path / "sketch"
    interrupted(store, out, seed=1)
    if callable(change):
        change, _ = {}, change(zarr.open_array(store))
    options = OPTIONS | {"seed": 1} | change
    with pytest.raises(ValueError, match=f"have changed since: .*{message}"):
        bgp.sketch(store, "x11", out=out, **options)
    with pytest.warns(bgp.BGPWarning, match="Starting afresh"):
        afresh = bgp.sketch(store, "x11", out=out, overwrite=True, **options)
    assert_same_fit(afresh.solve(), bgp.lstsq(store, "x11", **options))


def test_a_damaged_checkpoint_is_not_resumed(store, tmp_path):
    interrupted(store, tmp_path / "sketch")
    (chunk,) = tmp_path.glob("sketch/values-*/c.0.0")
    chunk.write_bytes(bytes(chunk.stat().st_size))
    with pytest.raises(ValueError, match="damaged"):
        bgp.sketch(store, "x11", out=tmp_path / "sketch", **OPTIONS)


def test_the_old_sketch_stays_until_its_replacement_is_whole(problem, store, tmp_path):
    out = tmp_path / "sketch"
    old = bgp.sketch(problem[0][:99], problem[1][:99], sketch_rows=32, out=out)
    interrupted(store, out, overwrite=True)
    assert_same_fit(bgp.open_sketch(out).solve(), old.solve())
    counts = []
    bgp.sketch(
        store,
        "x11",
        out=out,
        overwrite=True,
        progress=lambda _, done, n: counts.append(done / n),
        **OPTIONS,
    )
    assert counts == sorted(counts)
    assert 0 < counts[0] < counts[-1] == 1
    assert (bgp.open_sketch(out).n_rows, len(arrays_in(out))) == (20_011, 1)
