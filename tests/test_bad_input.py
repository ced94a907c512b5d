import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

import bgp_dask as bgp

from .helpers.designs import refused
from .helpers.inputs import save
from .helpers.marks import both_methods
from .helpers.sizes import blocks_of

A, b = np.random.default_rng(0).normal(size=(10, 3)), np.arange(10.0)


def never_read(shape):
    """An array that fails the test if any of its rows is computed."""

    def explode(block):
        raise AssertionError("read before the refusal")

    empty = da.zeros(shape, chunks=(2**14, *shape[1:]) if shape[0] < 2**24 else -1)
    return empty.map_blocks(explode, meta=np.empty((0,) * len(shape)))


@pytest.mark.parametrize(
    ("features", "target", "message"),
    [
        (never_read((10, 3)), b[:9], "A has 10 rows but b has 9"),
        (A[:0], b[:0], "A has no rows"),
        (A[:, :0], b, "A has no columns"),
        (A, np.empty((10, 0)), "b has no columns"),
        (A + 0j, b, "A .complex128. holds complex numbers"),
        (A, da.from_array(b + 1j), "b .complex128. holds complex numbers"),
        (A.astype(str), b, "holds text"),
        (A, b.astype(object), "holds text or other objects"),
        (A, np.arange(10).astype("M8[s]"), "holds dates"),
        (np.ones((10, 2, 2)), b, "3 dimensions"),
        (A, 3.0, "0 dimensions"),
        (A, None, "b is None"),
        (None, b, "A is None"),
        ([[1, 2], [3]], [1, 2], "not a rectangular array"),
        (scipy.sparse.csr_array(A), b, "sparse"),
        (pd.DataFrame(A + 0j), b, "holds complex128"),
        ("no/such/store.zarr", b, "nothing at no/such/store.zarr, given as A"),
        (A, "no/such/store.zarr", "nothing at no/such/store.zarr, given as b"),
        (__file__, b, "no format that can be read"),
        ("nonsense://bucket/key", b, "Cannot open A"),
        (da.from_array(A).map_blocks(lambda x: x[1:], dtype=float), b, "declares a chunk"),
        (da.from_array(A).map_blocks(lambda x: x * 1j, meta=A[:0, :0]), b, "complex"),
    ],
    ids=lambda value: value if isinstance(value, str) and "/" not in value else "",
)
def test_bad_data(features, target, message):
    refused(message, features, target)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 2}, "eps"),
        ({"delta": 0.7}, "delta"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a distributed.Client"),
        ({"progress": "yes"}, "progress must be"),
        ({"absent_chunks": "skip"}, "'warn', 'raise', 'fill'"),
        ({"features": [3]}, "from 0 to 2"),
        ({"features": [True, False, True]}, "is no column"),
        ({"features": ["x1", 1]}, "listed twice"),
        ({"features": []}, "no feature columns"),
    ],
)
def test_bad_options_are_refused_before_any_read(options, message):
    refused(message, never_read((10, 3)), b, intercept=True, **options)


def test_bad_names(tmp_path):
    path = save(tmp_path / "table", A, ["height", "weight", "age"])
    refused("Did you mean 'weight'", path, "wieght")
    refused("Did you mean 'height'", path, "age", features=["hieght"])
    refused("both a feature and a target", path, "age", features=["age"])
    refused("3 columns but 2 column_names", save(tmp_path / "short", A, ["p", "q"]), b)


def test_a_group_lists_its_arrays(tmp_path):
    zarr.open_group(tmp_path, mode="w").create_array("inner/deep", data=A)
    refused("zarr group.*inner", tmp_path, b)


@both_methods
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "-inf")])
@pytest.mark.parametrize(
    ("rows", "row", "column"), [(20_011, 17_777, 2), (20_011, 0, 10), (99, 98, 9)]
)
def test_one_bad_value_is_located(problem, method, intercept, value, shown, rows, row, column):
    A, b = (values[:rows].copy() for values in problem)
    options = {"method": method, "intercept": intercept}
    b[row] = value
    refused(f"b has {shown} at row {row}, column 0", A, b, **options)
    A[row, column] = value
    with blocks_of(2048):
        lazy = da.from_array(A, chunks=(3000, 4))
        refused(f"A has {shown} at row {row}, column {column}", lazy, problem[1][:rows], **options)


def test_a_bad_value_is_reported_by_its_place_in_the_source(tmp_path):
    table = np.c_[A, b]
    table[4, 2] = np.nan
    path = save(tmp_path / "table", table, "pqry")
    refused(r"row 4, column 2 \('r'\)", path, "y", features=["r"])
    assert bgp.lstsq(path, "y", features=["p", "q"]).rank == 2


def test_masked_entries_are_not_read_as_numbers():
    masked = np.ma.masked_equal(np.arange(30).reshape(10, 3), 13)
    refused("NaN at row 4, column 1", masked, b)
    refused("NaN at row 4, column 1", da.from_array(masked, chunks=4, asarray=False), b)


@pytest.mark.parametrize("rows", [100, 20_000])
def test_overflow(rows):
    huge = np.resize([1e308, -1e308], (rows, 1))
    refused("overflow", huge, np.ones(rows), seed=0)


@pytest.mark.parametrize(
    "layout",
    [{}, {"compressors": None}, {"compressors": zarr.codecs.BloscCodec()}],
    ids=["zstd", "raw", "blosc"],
)
def test_a_damaged_chunk(problem, tmp_path, layout):
    path = save(tmp_path / "A", problem[0], chunks=(3000, 11), **layout)
    chunk = tmp_path / "A/c/3/0"
    chunk.write_bytes(chunk.read_bytes()[:-88])
    with pytest.raises(bgp.BGPError, match="Could not read A"):
        bgp.lstsq(path, problem[1])


def unwritten(path, shape, rows=2**14):
    return zarr.create_array(path, shape=shape, chunks=(rows, *shape[1:]), dtype="f8")


def test_too_little_disk(tmp_path):
    petabytes = unwritten(tmp_path / "A", (2**42, 256))
    refused(r"needs 16.0 PiB of scratch disk .* has [\d.,]+ .iB free.*streaming", petabytes, "x0")


def test_too_little_memory(tmp_path):
    wide = unwritten(tmp_path / "wide", (2**42, 2000))
    refused("needs about .* of memory on this machine.*looser eps", wide, "x0", eps=0.01)
    lumpy = unwritten(tmp_path / "lumpy", (2**36, 64), rows=2**33)
    refused("Each task needs .* rechunk", lumpy, "x0", method="streaming")


def test_a_theorem_plan_too_large_to_run():
    refused(
        "pads 1,000 rows to .*calibrated", never_read((1000, 200)), np.ones(1000), rule="theorem"
    )


def test_an_unwritable_scratch_folder(problem):
    with dask.config.set({"bgp.scratch": f"{__file__}/below"}), blocks_of(2048):
        refused("Cannot write scratch files in", *problem)


def test_apply_sketch_checks_its_plan():
    with pytest.raises(bgp.BGPError, match="A has 10 rows but the plan is for 11"):
        bgp.apply_sketch(A, bgp.plan(11, 3))
    with pytest.raises(bgp.BGPError, match=r"must come from bgp_dask\.plan"):
        bgp.apply_sketch(A, 64)
