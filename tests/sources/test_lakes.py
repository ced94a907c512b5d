"""Partition folders, parts that hold nothing, Delta tables, queries and streams."""

import gc
import json
import os
import struct
import uuid
import zlib

import dask
import dask.dataframe as dd
import duckdb
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

import bgp_dask as bgp
from bgp_dask.io.access import restricted_by
from bgp_dask.service.roots import Roots

from ..helpers.clusters import leftovers
from ..helpers.designs import dummies, opened, refused, rows_of
from ..helpers.oracles import assert_same_fit
from ..helpers.sizes import small_stream_buffers


def by_target(source, **options):
    design = opened(source, "y", **options)
    rows = rows_of(design)
    return list(design.encoding.feature_names), rows[rows[:, -1].argsort()].tolist()


def as_expected(table):
    dense = dummies(table.sort_values("y"))
    return list(dense)[:-1], dense.to_numpy().tolist()


WRITERS = {
    "pandas": lambda t, path: t.to_parquet(path, partition_cols=["k"]),
    "dask": lambda t, path: dd.from_pandas(t, 1).to_parquet(path, partition_on=["k"]),
    "polars": lambda t, path: pl.from_pandas(t).write_parquet(path, partition_by="k"),
    "duckdb": lambda t, path: duckdb.from_arrow(pa.table(t)).write_parquet(
        path, partition_by=["k"]
    ),
    "delta": lambda t, path: write_deltalake(path, pa.table(t), partition_by=["k"]),
}
NOON = pd.to_datetime(["2020-01-01 12:00", None, "2021-07-01 00:00"])
KEYS = {
    "text": ["a b%=", None, "Süd"],
    "float": [1.0, None, -2.5],
    "boolean": pd.array([True, None, False], "boolean"),
    "time": NOON,
    "zoned": NOON.tz_localize("America/New_York"),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("key", KEYS)
def test_a_partition_value_means_what_it_did_in_memory(writer, key, tmp_path):
    table = pd.DataFrame({"x": [4.0, 5, 6], "k": KEYS[key], "y": [1.0, 2, 3]})
    WRITERS[writer](table, str(path := tmp_path / "t"))
    for options in ({"missing": "drop"}, {"missing": "drop", "categorical": "k"}):
        expected = by_target(table, **options)
        assert by_target(path, **options) == expected
        assert by_target(sorted(path.glob("k=*/*")), **options) == expected


def lake(folder, *keys):
    for i, key in enumerate(keys):
        (folder / key).mkdir(parents=True)
        pq.write_table(pa.table({"x": [i + 1.0], "y": [i]}), folder / key / "0.parquet")
    return sorted(folder.glob("**/*.parquet"))


def test_keys_above_what_was_named_are_used_only_by_name(tmp_path):
    files = lake(tmp_path, "year=2024/m=1", "year=2024/m=2")
    for source in (files, [file.parent for file in files], tmp_path / "year=2024"):
        assert by_target(source) == (["x", "m"], [[1, 1, 0], [2, 2, 1]])
    assert by_target(files[1]) == (["x"], [[2, 1]])
    assert by_target(files[1], features=["year", "m"])[1] == [[2024, 2, 1]]


def test_doubtful_keys(tmp_path):
    lake(tmp_path / "zip", "k=01001", "k=10001")
    with pytest.warns(bgp.BGPWarning, match=r"k=01001.*categorical=\['k'\]"):
        assert by_target(tmp_path / "zip")[0] == ["x", "k"]
    assert by_target(tmp_path / "zip", categorical="k")[0] == ["x", "k=01001", "k=10001"]
    assert by_target(tmp_path / "zip", features="x")[0] == ["x"]
    lake(tmp_path / "months", "k=01", "k=NULL", "k=nan")
    assert by_target(tmp_path / "months", missing="drop")[1] == [[1, 1, 0]]
    lake(tmp_path / "words", "k=a", "k=NULL")
    with pytest.warns(bgp.BGPWarning, match="k=NULL was read as a level"):
        opened(tmp_path / "words", "y")


@pytest.mark.parametrize("blank", [pa.null(), pa.float64(), pa.string(), pa.timestamp("us")])
@pytest.mark.parametrize("place", ["0", "2"])
def test_parts_with_no_values_or_no_rows(frame, tmp_path, blank, place):
    frame.to_parquet(tmp_path / "1.parquet")
    nothing = {"x": pa.nulls(2, blank), "shop": pa.nulls(2, blank), "y": [1.0, 2]}
    pq.write_table(pa.table(nothing), tmp_path / f"{place}a.parquet")
    pd.DataFrame().to_parquet(tmp_path / f"{place}.parquet")
    pd.DataFrame({"other": []}).to_parquet(tmp_path / f"{place}b.parquet")
    (tmp_path / f"{place}c.parquet").touch()
    assert by_target(tmp_path, missing="drop") == as_expected(frame)
    fit = bgp.lstsq(tmp_path, "y", missing="drop", method="gram")
    assert (fit.n_rows, fit.n_dropped) == (600, 2)
    assert np.isnan(fit.predict(tmp_path / f"{place}a.parquet").compute()).all()


@pytest.fixture
def delta(frame, tmp_path):
    """A table with deleted files, and its rows now."""
    path = tmp_path / "a table"
    write_deltalake(path, pa.table(frame[:300]), partition_by=["shop"])
    write_deltalake(path, pa.table(frame[300:]), mode="append")
    DeltaTable(path).create_checkpoint()
    DeltaTable(path).delete("x > 1")
    return path, frame[frame.x <= 1]


def test_a_delta_table_is_its_current_rows(delta, frame, client):
    path, now = delta
    for source in (path, DeltaTable(path), path.parent / "a*", path / "*/*.parquet", path / "**"):
        assert by_target(source) == as_expected(now)
    assert by_target(DeltaTable(path, version=0)) == as_expected(frame[:300])
    assert by_target(path / "shop=east") == as_expected(now[now.shop == "east"][["x", "y"]])
    assert by_target(DeltaTable(path).file_uris(), features="x") == as_expected(now[["x", "y"]])
    with pytest.warns(bgp.BGPWarning, match="not among the current files"):
        opened(sorted(path.glob("shop=*/*.parquet")), "y")
    assert_same_fit(bgp.lstsq(path, "y", client=client), bgp.lstsq(now, "y"))
    refused("holds a Hudi, Iceberg or Delta table", path.parent, "y")


def test_a_delta_table_at_a_url(delta):
    path, now = delta
    fsspec.filesystem("memory").put(str(path), url := f"memory://{uuid.uuid4()}", recursive=True)
    assert by_target(url) == by_target(f"{url}/*/*.parquet") == as_expected(now)


def test_a_column_added_to_a_delta_table(frame, tmp_path):
    write_deltalake(tmp_path, pa.table(frame[["x", "y"]][:200]))
    write_deltalake(
        tmp_path, pa.table(frame[200:].reset_index(drop=True)), mode="append", schema_mode="merge"
    )
    assert by_target(tmp_path, missing="drop") == as_expected(frame[200:])
    refused("no value at row 0.*'shop'", tmp_path, "y")


def test_a_sketch_follows_a_delta_table(frame, tmp_path):
    write_deltalake(tmp_path, pa.table(frame), partition_by=["shop"])
    sketch, of_object = (
        bgp.sketch(t, "y", sketch_rows=64) for t in (tmp_path, DeltaTable(tmp_path))
    )
    write_deltalake(tmp_path, pa.table(frame[:50]), mode="append")
    assert sketch.update().n_rows == of_object.update().n_rows == 650
    DeltaTable(tmp_path).delete("x > 1")
    with pytest.raises(ValueError, match="shrunk"):
        sketch.update()


def test_delta_column_mapping(frame, tmp_path):
    for mode in ("name", "id"):
        mapping = {"delta.columnMapping.mode": mode}
        write_deltalake(tmp_path / mode, frame, configuration=mapping, partition_by=["shop"])
    assert by_target(tmp_path / "name") == as_expected(frame)
    refused("column mapping by id", tmp_path / "id", "y")


def committed(path, change):
    """Commits the table's one file again, as `change` alters its add action."""
    lines = (path / f"_delta_log/{0:020}.json").read_text().splitlines()
    (add,) = (action["add"] for action in map(json.loads, lines) if "add" in action)
    actions = [{"remove": {"path": add["path"], "dataChange": True}}, {"add": add | change}]
    (path / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))


@pytest.mark.parametrize("deleted", [[0, 1, 7, 300, 301, 599], [5]])
def test_deletion_vectors(frame, tmp_path, deleted):
    """deltalake reads them but does not write them, so this follows the protocol's own text."""
    write_deltalake(tmp_path, frame, configuration={"delta.enableDeletionVectors": "true"})
    count = len(deleted)
    bitmap = struct.pack(
        f"<IQIIIHHI{count}H", 1681511377, 1, 0, 12346, 1, 0, count - 1, 16, *deleted
    )
    stored = b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (tmp_path / f"deletion_vector_{uuid.UUID(int=0)}.bin").write_bytes(stored)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": count}
    committed(tmp_path, {"deletionVector": vector})
    theirs = QueryBuilder().register("t", DeltaTable(tmp_path)).execute("select y from t")
    assert pa.table(theirs.read_all())["y"].to_pylist() == frame.y.drop(deleted).tolist()
    design, expected = opened(tmp_path, "y"), dummies(frame.drop(deleted))
    for start, stop in ((0, 600), (4, 5), (5, 297), (297, 600)):
        np.testing.assert_array_equal(rows_of(design, start, stop), expected[start:stop])
    fsspec.filesystem("memory").put(
        str(tmp_path), url := f"memory://{uuid.uuid4()}", recursive=True
    )
    np.testing.assert_array_equal(rows_of(opened(url, "y")), expected)
    refused("deletion vectors", tmp_path / "*.parquet", "y")


@pytest.mark.parametrize(
    "spelling", ["../other.parquet", "%2E%2E/other.parquet", "file://{}", "{}"]
)
def test_a_delta_log_cannot_name_files_elsewhere(frame, tmp_path, spelling):
    frame.to_parquet(other := tmp_path / "other.parquet")
    write_deltalake(tmp_path / "t", frame)
    committed(tmp_path / "t", {"path": spelling.format(other)})
    refused("outside its folder", tmp_path / "t", "y")


def test_a_log_is_not_read_beyond_the_services_roots(delta):
    path, _ = delta
    roots = Roots.of([str(path / "shop=east")])
    warning = pytest.warns(bgp.BGPWarning, match="may also hold deleted rows.*out of bounds")
    with restricted_by(lambda place: roots.require_no_links_out([roots.locate(place)])), warning:
        opened(path / "shop=east", "y")
    sidecar = {"sidecar": {"path": str(path.parent / "other.parquet")}}
    (path / f"_delta_log/{2:020}.checkpoint.{uuid.uuid4()}.json").write_text(json.dumps(sidecar))
    with restricted_by(lambda place: None):
        refused("outside its folder", path, "y")


@pytest.mark.parametrize("log", [".hoodie/1.commit", "metadata/v1.metadata.json"])
def test_files_of_other_table_formats_are_warned_of(tmp_path, log):
    files = lake(tmp_path, "data/k=1", "data/k=2")
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).touch()
    with pytest.warns(bgp.BGPWarning, match="(Hudi|Iceberg) table.*deleted rows"):
        opened(tmp_path / "data", "y")
    assert opened(files, "y").n_rows == 2


QUERIES = {
    "polars": lambda table: pl.from_arrow(table).lazy(),
    "duckdb": duckdb.from_arrow,
    "reader": lambda table: table.to_reader(max_chunksize=70),
}


@pytest.fixture
def spooling(monkeypatch, tmp_path):
    small_stream_buffers(monkeypatch)
    with dask.config.set({"bgp.scratch": str(tmp_path)}):
        yield


@pytest.mark.parametrize("query", QUERIES)
def test_a_long_stream_is_spooled_and_cleared_away(query, frame, spooling, tmp_path, client):
    table = pa.table(frame.astype({"shop": "category"}))
    design = opened(QUERIES[query](table), "y")
    assert len(leftovers(tmp_path)) == 1
    np.testing.assert_array_equal(rows_of(design, 33, 577), dummies(frame)[33:577])
    options = {"sketch_rows": 32, "seed": 0, "accuracy": "full", "cov": "HC1"}
    fit = bgp.lstsq(QUERIES[query](table), "y", client=client, **options)
    assert_same_fit(fit, bgp.lstsq(frame, "y", **options))
    np.testing.assert_allclose(fit.predict(QUERIES[query](table)), fit.predict(frame))
    del design
    gc.collect()
    assert not leftovers(tmp_path)


def test_a_stream_that_cannot_be_spooled_or_seen(frame, spooling, tmp_path):
    design = opened(pa.table(frame).to_reader(), "y")
    os.rename(*leftovers(tmp_path), tmp_path / "elsewhere")
    with pytest.raises(RuntimeError, match=r"spooled to .* a worker cannot see"):
        rows_of(design)
    with dask.config.set({"bgp.scratch": False}):
        refused("scratch files are turned off", pa.table(frame).to_reader(), "y")


def test_a_stream_that_is_spent_or_fails(frame):
    fit = bgp.lstsq(reader := pa.table(frame).to_reader(), "y")
    with pytest.raises(ValueError, match="open it again"):
        fit.predict(reader)
    refused("could not be read", pl.from_pandas(frame).lazy().cast({"shop": int}), "y")


@pytest.mark.parametrize("query", ["polars", "duckdb"])
def test_names_in_a_query_stay_text(query):
    names = ["^.*$", "a.b", '", 1 as "x', "*"]
    table = pa.table([*np.eye(4), [1.0, 2, 3, 4], [[]] * 4], [*names, "y", "unread"])
    fit = bgp.lstsq(QUERIES[query](table), "y", features=names[::-1])
    assert fit.coef.tolist() == pytest.approx([4, 3, 2, 1])


def test_integers_that_only_polars_has():
    lazy = pl.LazyFrame({"x": [1, 2], "y": [3, 6]}).cast({"x": pl.Int128})
    assert bgp.lstsq(lazy, "y").coef == pytest.approx([3])
