import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bgp_dask.sketching.kernels.draws import Draws

from ..helpers.oracles import TEST_LEVEL, PlainDraws, assert_rate_between

COUNT = 2**18
ROWS = np.arange(COUNT)


def test_known_answers_pin_what_a_seed_means():
    draws = Draws(2013, 1, 2**20)
    assert draws.signs(0, 8).tolist() == [1, -1, -1, 1, 1, -1, -1, 1]
    assert draws.positions(np.arange(4)).tolist() == [368353, 347854, 371502, 502125]
    np.testing.assert_allclose(
        draws.normals(np.arange(3)),
        [-1.0292511506120205, -0.6546138866436124, 0.06360830784364516],
        rtol=1e-13,
    )


@given(st.integers(0, 2**70), st.integers(0, 2**30), st.integers(0, 60), st.data())
def test_kernels_match_the_definition(seed, segment, bits, data):
    first = data.draw(st.integers(0, 2**bits - 1))
    rows = np.arange(first, min(first + 37, 2**bits))
    draws, plain = Draws(seed, segment, 2**bits), PlainDraws(seed, segment, 2**bits)
    assert draws.signs(first, len(rows)).tolist() == [plain.sign(i) for i in rows.tolist()]
    assert draws.positions(rows).tolist() == [plain.position(i) for i in rows.tolist()]
    expected = [plain.normal(i) for i in rows.tolist()]
    np.testing.assert_allclose(draws.normals(rows), expected, rtol=1e-13)


@pytest.mark.parametrize("bits", range(21))
def test_permutation_is_a_bijection(bits):
    rows = np.arange(2**bits)
    assert np.array_equal(np.sort(Draws(bits, 0, 2**bits).positions(rows)), rows)


@pytest.mark.parametrize("bits", [11, 12, 17, 20])
@pytest.mark.parametrize("kind", ["runs", "strides", "hadamard signs"])
def test_pools_mix_rows_evenly(bits, kind):
    rows = np.arange(2**bits)
    groups = {
        "runs": rows >> bits - 3,
        "strides": rows % 8,
        "hadamard signs": np.bitwise_count(rows) % 2,
    }[kind]
    pools = Draws(5, 0, 2**bits).positions(rows) >> bits // 2 + 1
    p_value = stats.chi2_contingency(stats.contingency.crosstab(groups, pools).count).pvalue
    assert TEST_LEVEL < p_value < 1 - TEST_LEVEL  # too even is not random either


@pytest.mark.parametrize("bit", [0, 7, 8, 15])
def test_rows_one_bit_apart_share_a_pool_by_chance_alone(bit):
    rows = np.arange(2**16)
    rows = rows[rows >> bit & 1 == 0]
    draws = Draws(9, 0, 2**16)
    together = draws.positions(rows) >> 10 == draws.positions(rows | 1 << bit) >> 10
    assert_rate_between(together.sum(), len(rows), 1023 / 65535, 1023 / 65535)


def test_every_small_permutation_is_equally_likely():
    seen = Counter(tuple(Draws(seed, 0, 4).positions(np.arange(4))) for seed in range(6000))
    counts = [seen[order] for order in itertools.permutations(range(4))]
    assert stats.chisquare(counts).pvalue > TEST_LEVEL


def test_signs_are_fair():
    signs = Draws(1, 0, COUNT).signs(0, COUNT)
    assert set(signs) == {-1.0, 1.0}
    assert_rate_between((signs > 0).sum(), COUNT, 0.5, 0.5)


def test_normals_are_normal_into_the_tails():
    normals = Draws(1, 0, 2**22).normals(np.arange(2**22))
    assert stats.kstest(normals, "norm").pvalue > TEST_LEVEL
    for edge in (3, 4):
        chance = 2 * stats.norm.sf(edge)
        assert_rate_between((abs(normals) > edge).sum(), len(normals), chance, chance)


def streams(seed, segment):
    draws = Draws(seed, segment, COUNT)
    normals = draws.normals(ROWS)
    return [draws.signs(0, COUNT), draws.positions(ROWS), normals, normals**2]


@pytest.mark.parametrize("neighbour", [(41, 0), (40, 1), (40 + 2**32, 0), (40 + 2**64, 0)])
def test_neighbouring_seeds_and_segments_are_uncorrelated(neighbour):
    pairs = list(itertools.product(streams(40, 0), streams(*neighbour), (-1, 0, 1)))
    for ours, theirs, lag in pairs:
        assert stats.pearsonr(ours, np.roll(theirs, lag)).pvalue > TEST_LEVEL / len(pairs)


def test_a_stream_is_uncorrelated_with_itself_and_the_others():
    own = streams(3, 0)
    pairs = [(a, np.roll(a, lag)) for a in own for lag in (1, 2, 64, 2**15)]
    pairs += itertools.combinations(own[:3], 2)
    for left, right in pairs:
        assert stats.pearsonr(left, right).pvalue > TEST_LEVEL / len(pairs)


def test_one_row_is_random_across_consecutive_seeds():
    draws = [Draws(seed, 0, 2**16) for seed in range(5000)]
    first = np.arange(1)
    assert stats.kstest([d.normals(first)[0] for d in draws], "norm").pvalue > TEST_LEVEL
    positions = [d.positions(first)[0] / 2**16 for d in draws]
    assert stats.kstest(positions, "uniform").pvalue > TEST_LEVEL
    assert_rate_between(sum(d.signs(0, 1)[0] > 0 for d in draws), len(draws), 0.5, 0.5)
