"""The same seed gives the same fit, however the rows are kept."""

import functools
import http.server
import os
import threading

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

import bgp_dask as bgp

from ..helpers.inputs import save
from ..helpers.marks import both_methods
from ..helpers.oracles import assert_same_fit
from ..helpers.sizes import blocks_of

OPTIONS = {"intercept": True, "seed": 6, "sketch_rows": 256}
RAW = {"compressors": None}


@pytest.fixture(scope="module")
def expected(problem):
    return bgp.lstsq(*problem, **OPTIONS)


@pytest.mark.parametrize(
    "layout",
    [
        {"chunks": (3000, 11)},
        {"chunks": (999, 4)},
        {"chunks": (999, 16), "compressors": BloscCodec()},
        {"chunks": (999, 11), "compressors": GzipCodec(), "serializer": BytesCodec(endian="big")},
        {"chunks": (999, 11), "compressors": [ZstdCodec(), Crc32cCodec()]},
        {"chunks": (20_011, 1)},
        {"chunks": (500, 11), "shards": (4000, 11)},
        {"chunks": (3000, 11), "zarr_format": 2},
        {"chunks": (3000, 11), **RAW},
        {"chunks": (50_000, 16), **RAW},
        {"chunks": (3000, 4), **RAW},
        {"chunks": (500, 11), "shards": (4000, 11), **RAW},
        {"chunks": (3000, 11), "serializer": BytesCodec(endian="big"), **RAW},
        {"chunks": (3000, 11), "filters": [TransposeCodec(order=(1, 0))], **RAW},
        {"chunks": (3000, 11), "chunk_key_encoding": {"name": "v2", "separator": "."}, **RAW},
        {"chunks": (3000, 11), "zarr_format": 2, **RAW},
        {"chunks": (3000, 11), "zarr_format": 2, "order": "F", **RAW},
    ],
)
def test_zarr_layouts(problem, expected, tmp_path, layout):
    A, b = problem
    paths = save(tmp_path / "A", A, **layout), save(tmp_path / "b", b, chunks=(1234,), **RAW)
    with blocks_of(2048):
        assert_same_fit(bgp.lstsq(*paths, **OPTIONS), expected)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", [">f8", ">i2", "f2", "u1", "?"])
def test_direct_reads_of_every_type(problem, tmp_path, dtype, zarr_format):
    A, b = np.maximum(problem[0] - np.arange(11), 0).astype(dtype), problem[1]
    path = save(tmp_path / "A", A, chunks=(3000, 11), zarr_format=zarr_format, **RAW)
    assert_same_fit(bgp.lstsq(path, b, **OPTIONS), bgp.lstsq(A, b, **OPTIONS))


def test_paths_urls_and_objects(problem, expected, tmp_path, monkeypatch):
    A, b = problem
    group = zarr.open_group(tmp_path / "lake.zarr", mode="w")
    group.create_array("in/A", data=A, chunks=(5000, 11), **RAW)
    with zarr.storage.ZipStore(tmp_path / "A.zip", mode="w") as zipped:
        zarr.create_array(zipped, data=A)
    monkeypatch.chdir(tmp_path)
    with zarr.storage.ZipStore("A.zip", mode="r") as zipped:
        for source in (
            "lake.zarr/in/A",
            tmp_path / "lake.zarr/in/A",
            (tmp_path / "lake.zarr/in/A").as_uri(),
            group["in/A"],
            zarr.array(A),
            zarr.open_array(zipped, mode="r"),
            da.from_zarr(group["in/A"]),
            A.tolist(),
        ):
            assert_same_fit(bgp.lstsq(source, b, **OPTIONS), expected)


def test_a_store_served_over_http(problem, expected, tmp_path):
    save(tmp_path / "A", problem[0], chunks=(5000, 11))
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}"
            assert_same_fit(bgp.lstsq(f"{url}/A", problem[1], **OPTIONS), expected)
            with pytest.raises(bgp.BGPError, match="no zarr store"):
                bgp.lstsq(f"{url}/B", problem[1])
        finally:
            server.shutdown()


def ragged(length):
    """Chunk sizes that sum to `length`. Some may be zero."""
    cuts = st.lists(st.integers(0, length), max_size=8) | st.just([0, 5, 5, length])
    return cuts.map(lambda inner: tuple(np.diff([0, *sorted(inner), length]).tolist()))


@both_methods
@given(rows=ragged(20_011), columns=ragged(11), target_rows=ragged(20_011))
def test_any_dask_chunking(problem, method, rows, columns, target_rows):
    A, b = problem
    options = OPTIONS | {"method": method, "pool_size": 4 if method == "streaming" else None}
    lazy = da.from_array(A, chunks=(rows, columns)), da.from_array(b, chunks=(target_rows,))
    with blocks_of(4096):
        fit = bgp.lstsq(*lazy, **options)
    assert_same_fit(fit, bgp.lstsq(A, b, **options))


def test_unknown_chunk_sizes(problem):
    A, b = problem
    keep = (A[:, 0] > 0) & (np.arange(len(A)) > 4000)
    mask = da.from_array(keep, chunks=3000)
    lazy_A, lazy_b = da.from_array(A, chunks=(3000, 5))[mask], da.from_array(b, chunks=3000)[mask]
    assert_same_fit(bgp.lstsq(lazy_A, lazy_b, **OPTIONS), bgp.lstsq(A[keep], b[keep], **OPTIONS))
    assert np.isnan(lazy_A.shape[0])


def test_a_vector_is_one_feature(problem, tmp_path):
    A, b = problem
    column = bgp.lstsq(A[:, :1], b, **OPTIONS)
    for vector in (A[:, 0], da.from_array(A[:, 0], chunks=999), save(tmp_path / "x", A[:, 0])):
        assert_same_fit(bgp.lstsq(vector, b, **OPTIONS), column)
        np.testing.assert_allclose(np.asarray(column.predict(vector)), column.predict(A[:, :1]))


def test_targets_and_features_by_name(problem, expected, tmp_path):
    A, b = problem
    names = [*"abcde", "y", *"fghijk"]
    path = save(tmp_path / "table", np.insert(A, 5, b, axis=1), names, chunks=(3000, 12))
    fit = bgp.lstsq(path, "y", **OPTIONS)
    assert_same_fit(fit, expected)
    assert (fit.feature_names, fit.target_names) == (list("abcdefghijk"), ["y"])
    subset = bgp.lstsq(path, ["y", "a"], features=["k", 1], **OPTIONS)
    assert_same_fit(subset, bgp.lstsq(A[:, [10, 1]], np.c_[b, A[:, 0]], **OPTIONS))
    assert (subset.feature_names, subset.target_names) == (["k", "b"], ["y", "a"])


@pytest.mark.parametrize("layout", [{}, RAW, {"shards": (2000, 11)}], ids=str)
def test_absent_chunks(problem, tmp_path, layout):
    A, b = problem
    path = save(
        tmp_path / "A", A, chunks=(1000 if "shards" in layout else 2000, 11), fill_value=2, **layout
    )
    filled = A.copy()
    for chunk in (1, 7):
        os.remove(f"{path}/c/{chunk}/0")
        filled[2000 * chunk : 2000 * (chunk + 1)] = 2
    expected = bgp.lstsq(filled, b, **OPTIONS)
    with (
        blocks_of(1024),
        pytest.warns(bgp.BGPWarning, match="^2 chunks absent from the store of A"),
    ):
        assert_same_fit(bgp.lstsq(path, b, **OPTIONS), expected)
    assert_same_fit(bgp.lstsq(path, b, absent_chunks="fill", **OPTIONS), expected)
    with pytest.raises(bgp.BGPError, match=r"c/[17]/0 is absent"):
        bgp.lstsq(path, b, absent_chunks="raise", **OPTIONS)


def test_an_array_object_from_before_a_resize_reads_all_rows(problem, expected, tmp_path):
    A, b = problem
    stale = zarr.open_array(save(tmp_path / "A", A[:5000], chunks=(3000, 11)))
    zarr.open_array(tmp_path / "A").append(A[5000:])
    assert_same_fit(bgp.lstsq(stale, b, **OPTIONS), expected)
