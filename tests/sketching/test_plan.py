import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bgp_dask as bgp
from bgp_dask.engine.layout import OBJECT_STORE, SHARED_FOLDER, WORKER_DISKS, Resources, even_runs
from bgp_dask.sketching.plans import laid_out, layout_of

from ..helpers.marks import both_methods


def calibrated_need(m, s, d, eps, delta):
    return d + (1 + 2 / s) * d * stats.t.ppf(1 - delta / (4 * d), m - d) ** 2 / eps**2


@both_methods
@given(
    st.integers(1, 10**11),
    st.integers(1, 3000),
    st.floats(0.01, 1),
    st.floats(1e-6, 0.49),
    st.booleans(),
)
def test_calibrated_rule_takes_the_smallest_sufficient_m(method, n, d, eps, delta, intercept):
    options = {"delta": delta, "intercept": intercept, "method": method}
    plan = bgp.plan(n, d, eps=eps, **options)
    m, s, unknowns = plan.sketch_rows, plan.pool_size, d + intercept
    assert (m.bit_count(), s.bit_count(), plan.rule) == (1, 1, "calibrated")
    assert s >= 4
    assert plan.padded_rows == plan.segments * m * s >= n
    assert plan.eps <= eps
    assert m == pytest.approx(calibrated_need(m, s, unknowns, plan.eps, delta), rel=1e-5)
    if unknowns < m // 2 <= 2**31:
        half = bgp.plan(n, d, sketch_rows=m // 2, **options)
        assert m // 2 < calibrated_need(m // 2, half.pool_size, unknowns, eps, delta)


@given(st.integers(1, 10**12), st.integers(1, 500), st.floats(0.05, 1), st.floats(1, 50))
def test_theorem_rule_is_the_papers(n, d, eps, C):
    plan = bgp.plan(n, d, eps=eps, delta=0.1, rule="theorem", constants=(C, 0.3))
    delta, kappa = 0.1 / d, 0.3 / math.sqrt(d)
    m = 2 ** math.ceil(math.log2(C * d * math.log(8 / delta) / eps**2))
    log_term = math.log(C * n * m * d / (kappa * delta))
    s = 2 ** math.ceil(math.log2(max(math.ceil(n / m), C * (d + 1) * log_term**2 / kappa**2)))
    assert (plan.sketch_rows, plan.pool_size, plan.padded_rows) == (m, s, m * s)
    assert (plan.rule, plan.exact) == ("theorem", False)


@pytest.mark.parametrize(
    ("n", "d", "m"),
    [
        (10**9, 3, 2**16),  # the most rows that count as cheap
        (10**9, 100, 2**15),  # 32 MiB
        (10**9, 1024, 2**15),  # what eps = 1 needs
        (100_000, 3, 2**12),  # n / 16
        (2**21, 256, 2**13),
    ],
)
def test_default_size_follows_the_shape(n, d, m):
    plan = bgp.plan(n, d)
    assert plan.sketch_rows == m
    assert plan.eps <= 1


def test_exact_only_where_a_sketch_saves_nothing_and_sizes_are_free():
    assert bgp.plan(4000, 2).exact
    assert bgp.plan(30_000, 256).exact
    assert bgp.plan(10**6, 10, eps=0.01).exact
    assert not bgp.plan(10_000, 2).exact
    assert not bgp.plan(100, 2, sketch_rows=64).exact
    assert not bgp.plan(100, 2, pool_size=8).exact


def test_explicit_sizes_are_obeyed():
    plan = bgp.plan(1000, 3, sketch_rows=1024, pool_size=1)
    assert (plan.sketch_rows, plan.pool_size, plan.padded_rows) == (1024, 1, 1024)
    with pytest.warns(bgp.BGPWarning, match="not the 0.01 asked for"):
        assert bgp.plan(1000, 3, sketch_rows=64, eps=0.01).sketch_rows == 64
    with pytest.warns(bgp.BGPWarning, match="theorem does not cover"):
        assert bgp.plan(100, 3, rule="theorem", pool_size=8).pool_size == 8


def test_costs():
    data = 2**21 * 257 * 8
    butterfly, streaming = (bgp.plan(2**21, 256, method=m) for m in ("butterfly", "streaming"))
    assert butterfly.scratch_bytes == butterfly.exchange_bytes == data
    assert (streaming.scratch_bytes, streaming.exchange_bytes, streaming.passes) == (0, 0, 1)
    two_rounds = bgp.plan(2**29, 256)
    assert two_rounds.exchange_bytes == 2 * 256 * data
    assert two_rounds.task_bytes == butterfly.task_bytes < 160 * 2**20


media = st.sampled_from([SHARED_FOLDER, WORKER_DISKS, OBJECT_STORE])


@given(st.integers(1, 2**45), st.integers(1, 2000), st.integers(25, 34), media)
def test_rounds_have_bounded_fan_out_and_cover_all_blocks(n, d, memory_bits, medium):
    plan = laid_out(bgp.plan(n, d, sketch_rows=2048), Resources(8, 2**memory_bits, medium=medium))
    layout = layout_of(plan)
    assert all(2 <= fan_out <= min(256, layout.block_rows) for fan_out in layout.fan_outs)
    span = layout.block_rows * math.prod(layout.fan_outs)
    assert n <= span <= plan.padded_rows


@given(st.integers(1, 5000), st.integers(1, 100), st.integers(1, 64))
def test_tasks_cover_each_block_once(blocks, most, threads):
    runs = even_runs(blocks, most, threads)
    assert [block for run in runs for block in run] == list(range(blocks))
    assert all(1 <= len(run) <= most for run in runs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": 0}, "0 < eps <= 1"),
        ({"eps": 1.5}, "0 < eps <= 1"),
        ({"eps": math.nan}, "0 < eps <= 1"),
        ({"eps": "0.1"}, "0 < eps <= 1"),
        ({"eps": 1e-300}, "larger eps"),
        ({"delta": 0.5}, "0 < delta < 0.5"),
        ({"delta": 0}, "0 < delta < 0.5"),
        ({"sketch_rows": 1000}, "512 or 1024"),
        ({"sketch_rows": 8}, "must exceed the 8"),
        ({"sketch_rows": 64.0}, "whole number"),
        ({"pool_size": 3}, "power of two"),
        ({"sketch_rows": 16, "pool_size": 4}, "does not cover"),
        ({"rule": "best"}, "'calibrated', 'theorem'"),
        ({"method": "fast"}, "'butterfly', 'streaming'"),
        ({"constants": (1, 0.1)}, 'rule="theorem"'),
        ({"rule": "theorem", "constants": 1}, "a pair"),
        ({"rule": "theorem", "constants": (1, 2)}, "c0 < 1.41"),
        ({"intercept": "no"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(bgp.BGPError, match=message) as caught:
        bgp.plan(10_000, 8, **options)
    assert isinstance(caught.value, ValueError)
