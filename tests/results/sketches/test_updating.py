"""Following a source that grows."""

import json
import os

import numpy as np
import pytest
import zarr

import bgp_dask as bgp

from ...helpers.inputs import save
from ...helpers.oracles import assert_same_fit
from ...helpers.processes import bgp_dask
from ...helpers.sketches import table

OPTIONS = {"intercept": True, "sketch_rows": 64, "seed": 1}


@pytest.fixture
def rows(problem):
    return np.c_[problem]


@pytest.fixture
def store(rows, tmp_path):
    return save(tmp_path / "table.zarr", rows[:5100], chunks=(1000, 12))


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_store_that_grows(rows, store, client, on_cluster):
    first = expected = sketch = bgp.sketch(store, "x11", **OPTIONS)
    for start, stop in [(5100, 5103), (5103, 9000), (9000, 9500)]:
        assert sketch.update() is sketch
        zarr.open_array(store).append(rows[start:stop])
        sketch = sketch.update(client=client if on_cluster else None)
        expected = expected.append(rows[start:stop], "x11")
        assert sketch.n_rows == stop
        assert_same_fit(sketch.solve(), expected.solve())
    assert first.update().n_rows == 9500


def test_separate_arrays_and_zarr_objects(rows, tmp_path):
    parts = {"A": rows[:, :10], "b": rows[:, 11], "w": rows[:, 10] ** 2}
    A, b, w = (zarr.open_array(save(tmp_path / k, v[:5000])) for k, v in parts.items())
    sketch = bgp.sketch(A, b, weights=w, **OPTIONS)
    A.append(parts["A"][5000:])
    with pytest.raises(ValueError, match="20,011 rows but b has 5,000"):
        sketch.update()
    b.append(parts["b"][5000:])
    w.append(parts["w"][5000:])
    expected = sketch.append(parts["A"][5000:], parts["b"][5000:], weights=parts["w"][5000:])
    assert_same_fit(sketch.update().solve(), expected.solve())


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_files_are_tracked_by_name(tmp_path, kind):
    def write(name, frame):
        getattr(frame, f"to_{kind}")(tmp_path / f"{name}.{kind}", index=False)
        return tmp_path / f"{name}.{kind}"

    write("m", table(300, 0))
    sketch = bgp.sketch(f"{tmp_path}/*.{kind}", "y", **OPTIONS)
    write("empty", table(0, 0))
    assert sketch.update() is sketch
    earlier = table(200, 1, "ab")
    write("a", earlier)
    updated = sketch.update()
    assert_same_fit(updated.solve(), sketch.append(earlier).solve())
    assert updated.update() is updated
    by_hand = updated.append(write("z", table(70, 2)))
    assert by_hand.update().n_rows == by_hand.n_rows == 570
    os.remove(tmp_path / f"a.{kind}")
    with pytest.raises(ValueError, match=rf"shrunk: .*a\.{kind}"):
        updated.update()


def test_a_csv_file_that_grows_is_touched_or_is_edited(tmp_path):
    path, frame = tmp_path / "log.csv", table(900, 0).round(3)
    frame[:600].to_csv(path, index=False)
    sketch = bgp.sketch(path, "y", **OPTIONS)
    frame[600:].to_csv(path, index=False, header=False, mode="a")
    updated = sketch.update()
    assert_same_fit(updated.solve(), sketch.append(frame[600:]).solve())
    os.utime(path, (0, 0))
    with pytest.warns(bgp.BGPWarning, match="was rewritten"):
        assert updated.update().n_rows == 900
    frame.loc[3, "g"] = "other"
    frame.to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"Rows 0 to 63 .* have changed"):
        updated.update()


def test_a_merge_follows_all_its_sources(rows, store, tmp_path):
    other = save(tmp_path / "other.zarr", rows[6000:7000])
    merged = bgp.merge(
        [bgp.sketch(s, "x11", **OPTIONS | {"seed": i}) for i, s in enumerate([store, other])]
    )
    zarr.open_array(store).append(rows[5100:6000])
    zarr.open_array(other).append(rows[7000:])
    assert merged.update().n_rows == len(rows)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z: z.resize((5000, 12)), "shrunk.*5,100 rows.*has 5,000"),
        (lambda z: z.resize((0, 12)), "shrunk"),
        (lambda z: z.resize((5100, 13)), "columns have changed"),
        (lambda z: z.attrs.update(column_names=list("abcdefghijkl")), "x11"),
        (lambda z: z.__setitem__((0, 3), 1.0), "Rows 0 to 63"),
        (lambda z: z.__setitem__((2550, 11), 1.0), "Rows 2,518 to"),
        (lambda z: z.__setitem__((5099, 0), 1.0), "to 5,099 of"),
        (lambda z: z.resize((5200, 12)), "rows 5,100 to 5,199 of A hold only the fill value"),
        (lambda z: (z.append(np.ones((900, 12))), z.resize((8000, 12))), "c/6/0 is absent"),
    ],
)
def test_what_update_refuses(store, change, message):
    sketch = bgp.sketch(store, "x11", **OPTIONS)
    change(zarr.open_array(store))
    with pytest.raises(ValueError, match=message):
        sketch.update()


def test_a_sparse_source_may_have_absent_chunks(store):
    declared, plain = (
        bgp.sketch(store, "x11", absent_chunks=a, **OPTIONS) for a in ("fill", "warn")
    )
    zarr.open_array(store).resize((8000, 12))
    assert declared.update().n_rows == plain.update(absent_chunks="fill").n_rows == 8000


def test_the_commands(rows, store, tmp_path):
    def run(*arguments):
        done = bgp_dask(*arguments, "--json", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    flags = ["--target", "x11", "--sketch-rows", 64, "--seed", 1]
    assert run("sketch", "table.zarr", *flags, "--out", "one")["n_rows"] == 5100
    expected = bgp.sketch(store, "x11", **OPTIONS)
    before = (tmp_path / "one/zarr.json").read_bytes()
    assert run("update", "one")["n_rows"] == 5100
    assert (tmp_path / "one/zarr.json").read_bytes() == before
    zarr.open_array(store).append(rows[5100:6000])
    assert run("update", "one")["n_rows"] == 6000
    other = bgp.sketch(rows[6000:], "x11", intercept=True, seed=2, out=tmp_path / "two")
    assert run("merge", "one", "two", "--out", "both")["n_rows"] == len(rows)
    fit = bgp.merge([expected.update(), other]).solve(["x3", "x1"], ridge=2)
    np.testing.assert_allclose(
        run("solve", "both", "--features", "x3", "--features", "x1", "--ridge", 2)["coef"], fit.coef
    )
    assert "20,011" in bgp_dask("info", tmp_path / "both").stdout


def test_update_takes_the_options_that_its_messages_name(tmp_path):
    (tmp_path / "1.csv").write_text("day,y\n25/01/2024,1\n26/01/2024,2\n")
    (tmp_path / "README.txt").write_text("Daily exports.\n")
    sketch = bgp.sketch(tmp_path, "y", **OPTIONS)
    (tmp_path / "2.csv").write_text("day,y\n01/02/2024,8\n02/02/2024,\n")
    with pytest.raises(ValueError, match=r"new part .*2\.csv: .*date_format"):
        sketch.update()
    sketch = sketch.update(missing="drop", csv_options={"date_format": "%d/%m/%Y"})
    (tmp_path / "3.csv").write_text("day,y\n03/02/2024,10\n04/02/2024,\n")
    fit = sketch.update().solve()
    assert (fit.n_rows, fit.n_dropped, fit.coef[0] * 86_400) == (4, 2, pytest.approx(1))
