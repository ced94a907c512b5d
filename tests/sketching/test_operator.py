"""Every graph against a dense S built from the definition."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.engine.layout import Resources
from bgp_dask.sketching.admission import admit
from bgp_dask.sketching.plans import laid_out, layout_of

from ..helpers.designs import opened
from ..helpers.marks import both_methods
from ..helpers.oracles import dense_sketch, exact
from ..helpers.sizes import blocks_of

around_a_power_of_two = pytest.mark.parametrize("n", [511, 512, 513])
# One block; one round; two rounds; many rounds, of unequal fan-out where n is 513.
layouts = pytest.mark.parametrize("blocks", [(2048, 256), (64, 256), (16, 8), (8, 4)])


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


def sketch_as_lstsq_does(values, sizes, seed, client=None):
    design = opened(values, None, client)
    return design.sketch(admit(sizes, design.data), seed)


def bare_plan(n, **sizes):
    """For sketching the identity, which has more columns than the sketch has rows."""
    return replace(bgp.plan(n, 1, targets=0, **sizes), n_columns=n)


@both_methods
@around_a_power_of_two
@layouts
@pytest.mark.parametrize("chunks", [-1, (100, 200)])
def test_lazy_graph(n, method, blocks, chunks):
    plan = bgp.plan(
        n, 1, sketch_rows=4, pool_size=16 if method == "streaming" else None, method=method
    )
    with blocks_of(*blocks):
        S = bgp.apply_sketch(da.from_array(np.eye(n), chunks=chunks), plan, seed=n)
    assert_close(S.compute(), dense_sketch(plan, n))


@around_a_power_of_two
@layouts
def test_butterfly_on_threads(n, blocks):
    with blocks_of(*blocks):
        S, plan = sketch_as_lstsq_does(np.eye(n), bare_plan(n, sketch_rows=4), 3)
        assert layout_of(plan).block_rows == min(blocks[0], plan.padded_rows)
    assert_close(S, dense_sketch(plan, 3))


@around_a_power_of_two
@layouts
def test_butterfly_on_a_cluster(n, blocks, client, exchange):
    with blocks_of(*blocks):
        S, plan = sketch_as_lstsq_does(np.eye(n), bare_plan(n, sketch_rows=4), 3, client)
        assert (plan.exchange_bytes > 0) == (blocks[0] < n)
        assert (plan.exchange == "workers' disks") == (exchange == "workers" and blocks[0] < n)
    assert_close(S, dense_sketch(plan, 3))


@around_a_power_of_two
def test_streaming_on_a_cluster(n, client):
    sizes = bare_plan(n, sketch_rows=16, pool_size=4, method="streaming")
    S, plan = sketch_as_lstsq_does(np.eye(n), sizes, 3, client)
    assert plan.segments > 7
    assert_close(S, dense_sketch(plan, 3))


def test_lazy_graph_uses_p2p_under_a_default_client(client):
    plan = bgp.plan(513, 1, sketch_rows=4)
    with client.as_current(), dask.config.set(scheduler=client), blocks_of(32, 8):
        S = bgp.apply_sketch(np.eye(513), plan, seed=1)
        assert any("rechunk-transfer" in str(key) for key in S.dask)
        assert_close(S.compute(), dense_sketch(plan, 1))


@both_methods
@given(
    n=st.integers(1, 130),
    columns=st.integers(1, 19),
    chunk=st.integers(1, 130),
    block_bits=st.integers(3, 7),
    fan_bits=st.integers(1, 4),
    pool_bits=st.integers(6, 8),
    seed=st.integers(0, 2**64),
)
def test_any_shape_chunking_and_padding(
    method, n, columns, chunk, block_bits, fan_bits, pool_bits, seed
):
    A = np.random.default_rng(n).normal(size=(n, columns))
    s = 2**pool_bits if method == "butterfly" else 2 ** (pool_bits - 4)
    plan = bgp.plan(n, 1, sketch_rows=4, pool_size=s, method=method)
    with blocks_of(2**block_bits, 2**fan_bits):
        sketch = bgp.apply_sketch(da.from_array(A, chunks=(chunk, 7)), plan, seed=seed)
    assert_close(sketch.compute(scheduler="sync"), dense_sketch(plan, seed) @ A)


def test_padding_is_never_exchanged():
    with blocks_of(64):
        plan = bgp.plan(513, 3, sketch_rows=4, pool_size=4096)
        sketch = bgp.apply_sketch(np.ones((513, 3)), plan)
        assert plan.padded_rows == 16384
        assert plan.exchange_bytes == 9 * 64 * 4 * 8
    assert sum("bgp-cutting" in str(key) for key in sketch.dask) == 9


@both_methods
def test_a_tight_memory_limit_shrinks_blocks_but_leaves_s_alone(method):
    A = np.random.default_rng(0).normal(size=(70_000, 9))
    sizes = bgp.plan(*A.shape, targets=0, sketch_rows=1024, method=method)
    roomy, _ = sketch_as_lstsq_does(A, sizes, 5)
    tight = laid_out(sizes, Resources(threads=2, task_memory=17.5 * 2**20))
    assert layout_of(tight).block_rows <= layout_of(sizes).block_rows / 4
    assert_close(opened(A, None).sketch(tight, 5)[0], roomy)


@both_methods
def test_lstsq_solves_the_problem_that_apply_sketch_makes(method, problem):
    A, b = problem
    fit = bgp.lstsq(A, b, seed=11, method=method)
    SA, Sb = (bgp.apply_sketch(values, fit.plan, seed=11).compute() for values in (A, b))
    assert Sb.shape == (fit.plan.sketch_rows,)
    np.testing.assert_allclose(fit.coef, exact(SA, Sb), rtol=1e-9)


def test_building_the_graph_computes_nothing():
    def explode(block):
        raise AssertionError("computed")

    A = da.ones((100_000, 3), chunks=(1000, 3)).map_blocks(explode, meta=np.empty((0, 0)))
    with blocks_of(1024, 8):
        sketch = bgp.apply_sketch(A, bgp.plan(100_000, 3, sketch_rows=64))
    assert sketch.shape == (64, 3)
    with pytest.raises(AssertionError, match="computed"):
        sketch.compute()
