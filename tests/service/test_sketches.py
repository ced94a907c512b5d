"""Making, updating, finding and solving stored sketches."""

import numpy as np
import pytest
import zarr

import bgp_dask as bgp
from bgp_dask.service import sketch_search
from bgp_dask.service.roots import Roots

from ..helpers.clusters import workers_held
from ..helpers.inputs import save
from ..helpers.processes import wait_until
from ..helpers.service import NAMES, assert_same_fit, job_processes, library_sketch, table, update
from ..helpers.sizes import few_folders_searched


def solve(service, sketch, **options):
    return service.http.post("/v1/sketches/solve", json={"sketch": str(sketch), **options})


def test_a_sketch_is_made_updated_and_solved(service, folder):
    store, out = save(folder / "data.zarr", table(10_000), NAMES), f"{folder.name}/s"
    request = {"kind": "sketch", "source": store, "out": out, "sketch_rows": 512, "seed": 1}
    expected = library_sketch(store, sketch_rows=512, seed=1)
    assert service.result(service.submit(**request))["n_rows"] == 10_000
    assert_same_fit(solve(service, out).json()["result"], expected.solve())
    assert "already holds a sketch" in service.refusal(**request)

    zarr.open_array(store).append(table(3000, seed=1))
    for _ in range(2):  # the second finds nothing new
        assert service.result(service.submit(**update(out)))["n_rows"] == 13_000
    solved = solve(service, out, features=["c", "a"], ridge=100).json()["result"]
    assert_same_fit(solved, expected.update().solve(["c", "a"], ridge=100))
    assert solve(service, out, features=["z"]).status_code == 422

    service.result(service.submit(**request | {"overwrite": True, "seed": 2}))
    assert bgp.open_sketch(folder / "s").seed == 2
    assert "never replaced" in service.refusal(kind="sketch", out=store, overwrite=True)


def test_an_exact_sketch(service, folder):
    store, out = save(folder / "data.zarr", table(10_000), NAMES), f"{folder.name}/s"
    service.result(service.submit(kind="sketch", source=store, out=out, method="gram"))
    solved, rows = solve(service, out, features=["a"]).json()["result"], table(10_000)
    slope, intercept = np.polyfit(rows[:, 0], rows[:, -1], 1)
    assert [*solved["coef"], solved["intercept"]] == pytest.approx([slope, intercept], 1e-9)
    assert solved["sketch_error"] == [0]


def test_sketches_cannot_leave_the_roots(service, folder, secret):
    library_sketch(secret / "table.zarr").save(secret / "s")
    (folder / "away").symlink_to(secret)
    (folder / "dangling").symlink_to(secret / "new")
    before = sorted(secret.rglob("*"))
    for path in (secret / "s", "../lake-private/s", folder / "away/s", folder / "dangling"):
        answers = [
            service.post(kind="sketch", out=str(path), overwrite=True),
            service.post(**update(path)),
            solve(service, path),
            service.http.get("/v1/sketches", params={"under": str(path)}),
        ]
        assert all("Name something in:" in answer.json()["detail"] for answer in answers)
    assert sorted(secret.rglob("*")) == before


@pytest.mark.parametrize("outside", ["source", "target"])
def test_an_update_does_not_follow_a_sketch_out_of_the_roots(
    service, lake, folder, secret, outside
):
    data = {
        "source": (secret / "table.zarr", "y"),
        "target": (lake / "small.zarr", str(secret / "y.zarr")),
    }
    bgp.sketch(*data[outside]).save(folder / "s")
    assert "outside the roots" in service.refusal(**update(folder / "s"))


def test_finding_sketches(service, lake, folder, secret, monkeypatch):
    sketch = library_sketch(lake / "small.zarr")
    zarr.create_group(folder / "group")
    for path in (folder / "a", folder / "group/deep/b", secret / "hidden"):
        sketch.save(path)
    save(folder / "array", table(10))
    (folder / "link").symlink_to(secret)
    (folder / "linked").mkdir()
    (folder / "linked/zarr.json").symlink_to(secret / "hidden/zarr.json")
    (folder / "broken").mkdir()
    (folder / "broken/zarr.json").write_text("{")
    expected = [{"path": str(folder / name), "finished": True} for name in ("a", "group/deep/b")]
    answer = service.http.get("/v1/sketches", params={"under": folder.name}).json()
    assert answer["sketches"] == expected
    assert ["broken" in text for text in answer["warnings"]] == [True]
    assert service.http.get("/v1/sketches").json()["sketches"] == expected

    few_folders_searched(monkeypatch, 6)
    with pytest.warns(bgp.BGPWarning) as caught:
        assert sketch_search.find_sketches(Roots.of([str(folder)]), None) == expected[:1]
    assert "stopped after 6 folders" in str(caught[-1].message)


@pytest.mark.parametrize("saved", ["this job's sketch", "one of older data", "a checkpoint"])
def test_what_an_interrupted_attempt_left(service, cluster, folder, saved):
    """The test writes what the attempt would have, while the attempt itself waits for workers."""
    store = save(folder / "data.zarr", table(300_000), NAMES)
    options = {"seed": 1, "method": "streaming", "sketch_rows": 256}
    expected, out = library_sketch(store, **options), folder / "s"

    def stop_at_a_checkpoint(*_):
        if (out / "zarr.json").exists():
            raise KeyboardInterrupt

    wait_until(lambda: not job_processes(service))
    with workers_held(cluster):
        id = service.submit(kind="sketch", source=store, out=str(out), **options)
        (process,) = wait_until(lambda: job_processes(service))
        process.suspend()
        if saved == "a checkpoint":
            with pytest.raises(KeyboardInterrupt):
                library_sketch(store, out=out, progress=stop_at_a_checkpoint, **options)
            listed = service.http.get("/v1/sketches", params={"under": str(out)}).json()
            assert listed["sketches"] == [{"path": str(out), "finished": False}]
            assert "unfinished" in solve(service, out).json()["detail"]
        else:
            expected.save(out)
        if saved == "one of older data":
            zarr.open_array(store)[123_456, 3] += 1
        process.kill()
        if saved == "a checkpoint":
            wait_until(lambda: (service.job(id)["progress"] or {}).get("done"))
    job = service.ended(id)
    assert job["attempts"] == 2
    if saved == "one of older data":
        assert "already holds a sketch" in job["error"]
    else:
        assert job["result"]["n_rows"] == 300_000
    np.testing.assert_allclose(bgp.open_sketch(out).solve().coef, expected.solve().coef, 1e-9)


def test_an_update_job_takes_the_remedy_that_its_error_names(service, folder):
    (lake := folder / "days").mkdir()
    (lake / "1.csv").write_text("x,y\n1,2\n2,5\n4,7\n")
    bgp.sketch(lake, "y", sketch_rows=16, out=folder / "s")
    (lake / "2.csv").write_text("x,y\n5,9\n,3\n")
    assert '"missing": "drop"' in service.refusal(**update(folder / "s"))
    result = service.result(service.submit(**update(folder / "s"), missing="drop"))
    assert (result["n_rows"], result["n_dropped"]) == (4, 1)
    (lake / "3.csv").write_text("x,y\n6,\n7,13\n")
    assert service.result(service.submit(**update(folder / "s")))["n_dropped"] == 2
