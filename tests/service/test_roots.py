"""Nothing that a request names may lead out of the roots, or run code."""

import http.server
import json
import os
import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import zarr
from deltalake import write_deltalake

from bgp_dask import BGPError
from bgp_dask.service.request_paths import check_paths_quickly
from bgp_dask.service.roots import Roots

from ..helpers.service import (
    NAMES,
    assert_same_fit,
    library_fit,
    library_sketch,
    serve,
    table,
    update,
)

OUT, PICKLE = "Name something in:", "run any code"


@pytest.fixture(scope="module")
def web():
    """The address of a web server, and the requests that it has had."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", requests
        server.shutdown()


@pytest.mark.parametrize("field", ["source", "target", "weights"])
@pytest.mark.parametrize(
    "name",
    [
        "{secret}/y.zarr",
        "{secret}/absent.zarr",
        "../lake-private/y.zarr",
        "small.zarr/../../lake-private/y.zarr",
        "..\\lake-private\\y.zarr",
        "{lake}/../lake-private/y.zarr",
        "{lake}*/y.zarr",
        "{lake}/../*/y.zarr",
        "*/../../lake-private/y.zarr",
        "~/y.zarr",
        "file://{secret}/y.zarr",
        "file:{secret}/y.zarr",
        "local:{secret}/y.zarr",
        "memory://y.zarr",
        "data:,1",
        "simplecache::{secret}/y.zarr",
        "small.zarr::file://{secret}/y.zarr",
        "zip://y::{secret}/y.zip",
        "http://{web}/y.zarr",
        "http://user:hunter2@{web}/y.zarr",
        "simplecache::http://{web}/y.zarr",
    ],
)
def test_names_outside_the_roots(service, lake, secret, web, field, name):
    name = name.format(lake=lake, secret=secret, web=web[0])
    inside = {"source": "small.zarr", "target": "y"}
    for value in [name, [inside[field], name]] if field in inside else [name]:
        for route in ("/v1/jobs", "/v1/plan"):
            response = service.http.post(route, json=inside | {"kind": "fit", field: value})
            assert response.status_code == 422
            assert OUT in response.json()["detail"]
            assert "hunter2" not in response.text
    assert not web[1]


@pytest.mark.parametrize(
    "source",
    ["link.zarr", "away/table.zarr", "*.zarr", "li[n]k.zar?", "*/table.zarr", "**/*.zarr", "."],
)
def test_links_out_of_the_root(service, folder, secret, source):
    (folder / "link.zarr").symlink_to(secret / "table.zarr")
    (folder / "away").symlink_to(secret)
    assert OUT in service.refusal(source=f"{folder.name}/{source}")


@pytest.mark.parametrize("part", ["zarr.json", "c", "c/0/0"])
def test_a_link_inside_a_store(service, folder, secret, part):
    shutil.copytree(secret / "table.zarr", folder / "store")
    (folder / "store" / part).rename(folder / "moved")
    (folder / "store" / part).symlink_to(secret / "table.zarr" / part)
    (folder / "alias").symlink_to(folder / "store")
    for source in ("store", "alias"):
        assert OUT in service.refusal(source=f"{folder.name}/{source}")


def test_a_link_beyond_the_quick_check_is_found_when_the_job_starts(service, folder, secret):
    shutil.copytree(secret / "y.zarr", folder / "y")
    for number in range(2500):
        (folder / "y" / f"note{number}").touch()
    (folder / "y/c/0").unlink()
    (folder / "y/c/0").symlink_to(secret / "y.zarr/c/0")
    job = service.ended(service.submit(target=f"{folder.name}/y"))
    assert job["state"] == "failed"
    assert OUT in job["error"]


def test_links_within_the_root_are_followed(service, lake, folder):
    shutil.copytree(lake / "small.zarr", folder / "store")
    (folder / "store/loop").symlink_to(folder / "store")
    (folder / "latest").symlink_to("store")
    result = service.result(service.submit(source=f"{folder.name}/latest", seed=1))
    assert_same_fit(result, library_fit(lake / "small.zarr", seed=1))


def test_a_glob_is_not_refused_for_a_link_that_it_cannot_match(folder, secret):
    (folder / "a.csv").touch()
    (folder / "away").symlink_to(secret)
    roots = Roots.of([str(folder)])
    roots.require_no_links_out([roots.locate("*.csv")])
    with pytest.raises(BGPError, match="leaves the roots"):
        roots.require_no_links_out([roots.locate("a*")])


def test_the_quick_check_ends_however_far_a_glob_leads(folder):
    for name in "ab":
        (folder / name).symlink_to(".")
    roots, endless = Roots.of([str(folder)]), "*/" * 35 + "x"
    check_paths_quickly({"source": endless}, roots)
    with pytest.raises(BGPError, match="nothing at"):
        check_paths_quickly({"source": [endless, "absent"]}, roots)


def test_an_array_inside_a_zip_file(service, lake, folder):
    shutil.make_archive(folder / "all", "zip", lake, "small.zarr")
    result = service.result(service.submit(source=f"{folder.name}/all.zip/small.zarr", seed=1))
    assert_same_fit(result, library_fit(lake / "small.zarr", seed=1))


def test_a_pipe_is_refused_instead_of_awaited(service, folder):
    (folder / "store").mkdir()
    os.mkfifo(folder / "store/zarr.json")
    assert "pipe" in service.refusal(source=f"{folder.name}/store")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def pickled_store(path, marker, slot="filters"):
    """Reading its one chunk would make the marker. zarr itself allows pickle only behind text."""
    zarr.create_array(str(path), shape=(10_000,), chunks=(10_000,), dtype=str, zarr_format=2)
    metadata = json.loads((path / ".zarray").read_text()) | {"compressor": None}
    codec = {"id": "pickle", "protocol": 5}
    metadata[slot] = [*metadata["filters"], codec] if slot == "filters" else codec
    (path / ".zarray").write_text(json.dumps(metadata))
    (path / "0").write_bytes(pickle.dumps(Touch(marker)))


@pytest.mark.parametrize("slot", ["filters", "compressor"])
def test_a_store_that_asks_for_pickle(service, folder, slot):
    marker, store = folder / "ran", folder / "store.zarr"
    pickled_store(store, marker, slot)
    assert PICKLE in service.refusal(source=str(store))
    assert PICKLE in service.refusal(target=str(store))
    assert PICKLE in service.refusal(source=shutil.make_archive(store, "zip", store))
    group = zarr.create_group(folder / "group.zarr", zarr_format=2)
    group.create_array("y", data=np.arange(10_000.0))
    shutil.copytree(store, folder / "group.zarr/text")
    assert PICKLE in service.refusal(source=str(folder / "group.zarr"), features=["text"])
    assert not marker.exists()
    pickle.loads((store / "0").read_bytes())  # whether zarr would do this depends on its version
    assert marker.exists()


def test_a_npy_file_of_pickled_objects(service, folder):
    np.save(folder / "objects.npy", np.array([[Touch(folder / "ran"), 1]] * 10, object))
    assert "object" in service.refusal(source=f"{folder.name}/objects.npy", target="x1")
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_tables_and_the_links_among_their_files(service, folder, secret, suffix):
    frame = pytest.importorskip("pandas").DataFrame(table(6000), columns=NAMES)
    files = [folder / "t" / part / f"0.{suffix}" for part in ("year=1", "year=2")]
    for file, rows in zip([*files, secret / f"0.{suffix}"], (1000, 5000, 6000), strict=True):
        file.parent.mkdir(parents=True, exist_ok=True)
        getattr(frame[:rows], f"to_{suffix}")(file, index=False)
    names = [str(file.relative_to(folder.parent)) for file in files]
    sources = [f"{folder.name}/{rest}" for rest in ("t", f"t/*/*.{suffix}", f"**/0.{suffix}")]
    result = service.result(service.submit(source=sources[0], seed=1))
    assert_same_fit(result, library_fit(folder / "t", seed=1))
    assert service.result(service.submit(source=names))["n_rows"] == 6000

    files[1].unlink()
    files[1].symlink_to(secret / f"0.{suffix}")
    for source in [*sources, names, f"{folder.name}/t[!x]year=2/**"]:
        assert OUT in service.refusal(source=source)


def test_a_link_to_a_zip_file_and_a_variable_outside_its_group(service, folder, secret):
    (folder / "link.zip").symlink_to(shutil.make_archive(secret / "all", "zip", secret / "y.zarr"))
    assert OUT in service.refusal(target=f"{folder.name}/link.zip/inner")
    zarr.create_group(folder / "group").create_array("y", data=np.arange(10_000.0))
    for name in ("../../../lake-private/y.zarr", str(secret / "y.zarr")):
        assert "has no column" in service.refusal(source=f"{folder.name}/group", features=[name])


@pytest.fixture
def s3():
    """A file system on a loopback S3 server, and the settings that lead a process to it."""
    s3fs, moto = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    options = {"key": "fake-key", "secret": "fake-secret", "endpoint_url": endpoint}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        settings = {f"FSSPEC_S3_{name.upper()}": value for name, value in options.items()}
        yield s3fs.S3FileSystem(**options), settings
    server.stop()


def test_an_object_store_root_on_the_embedded_cluster(s3, lake, secret, tmp_path):
    file_system, settings = s3
    pickled_store(tmp_path / "pickled", tmp_path / "ran")
    file_system.mkdir("bucket")
    for local, remote in [
        (lake / "small.zarr", "lake/small.zarr"),
        (secret / "y.zarr", "lake/y.zarr"),
        (tmp_path / "pickled", "lake/pickled.zarr"),
        (secret / "table.zarr", "lake-private/table.zarr"),
    ]:
        file_system.put(str(local), f"bucket/{remote}", recursive=True)
    with serve(tmp_path, "--root=s3://bucket/lake/", "--root", lake, **settings) as service:
        for request, target in [
            ({}, "y"),
            ({"source": "s3://bucket/lake/small.zarr", "target": "y.zarr"}, secret / "y.zarr"),
            ({"source": str(lake / "small.zarr")}, "y"),
        ]:
            result = service.result(service.submit(seed=1, **request))
            assert_same_fit(result, library_fit(lake / "small.zarr", target, seed=1))
        for source in [
            "s3://bucket/lake-private/table.zarr",
            "s3://bucket/lake*/table.zarr",
            "s3://bucket/lake/../lake-private/table.zarr",
            "../lake-private/table.zarr",
            "s3://other/lake/small.zarr",
            "s3://key:secret@bucket/lake/small.zarr",
        ]:
            assert OUT in service.refusal(source=source)
        assert PICKLE in service.refusal(source="pickled.zarr")
        assert not (tmp_path / "ran").exists()

        service.result(service.submit(kind="sketch", out="kept/s", seed=1))
        assert service.result(service.submit(**update("kept/s")))["n_rows"] == 10_000
        listed = service.http.get("/v1/sketches").json()["sketches"]
        assert {"path": "s3://bucket/lake/kept/s", "finished": True} in listed
        solved = service.http.post("/v1/sketches/solve", json={"sketch": "kept/s"}).json()
        assert_same_fit(solved["result"], library_sketch(lake / "small.zarr", seed=1).solve())
        assert OUT in service.refusal(kind="sketch", out="s3://bucket/lake-private/s")
        assert "fake-secret" not in service.http.get("/v1/jobs").text + service.stderr.read_text()


def test_a_delta_table_and_its_log(service, folder, secret):
    frame = pytest.importorskip("pandas").DataFrame(table(600), columns=NAMES)
    for rows in (frame[:100], frame):
        write_deltalake(folder / "t", rows, mode="overwrite")
    frame.to_parquet(secret / "part.parquet")
    for source in ("t", "t/*.parquet"):
        result = service.result(service.submit(source=f"{folder.name}/{source}", seed=1))
        assert_same_fit(result, library_fit(secret / "part.parquet", seed=1))
    log = folder / f"t/_delta_log/{1:020}.json"
    (add,) = (line for line in map(json.loads, log.read_text().splitlines()) if "add" in line)
    add["add"]["path"] = str(secret / "part.parquet")
    log.with_stem(f"{2:020}").write_text(json.dumps(add))
    assert "outside its folder" in service.refusal(source=f"{folder.name}/t")
