import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask
from bgp_dask.sketching.kernels.hadamard import transform
from bgp_dask.sketching.kernels.panels import Panels

from ..helpers.sizes import processor_cache_of


def as_panels(values):
    rows, columns = values.shape
    block = Panels(rows, columns)
    block.write(0, 0, values, np.ones(rows), np.zeros(columns), np.zeros(columns))
    return block


@pytest.mark.parametrize("bits", range(19))
def test_transform_matches_scipy_at_every_depth_and_stride(bits):
    values = np.random.default_rng(bits).integers(-9, 9, (2**bits, 9)).astype(float)
    for stride_bits in {0, bits // 3, max(0, bits - 1), bits}:
        block = as_panels(values)
        transform(block, 2**stride_bits)
        outer = (bits - stride_bits) // 2
        left, right = (scipy.linalg.hadamard(2**b) for b in (outer, bits - stride_bits - outer))
        cube = values.reshape(len(left), len(right), -1)
        expected = np.einsum("ai,bj,ijk->abk", left, right, cube, optimize=True)
        assert np.array_equal(block.read(0, 2**bits), expected.reshape(values.shape))


@given(st.integers(1, 40), st.integers(1, 35), st.integers(0, 9), st.integers(0, 17), st.booleans())
def test_a_write_lands_in_its_place_and_nowhere_else(rows, columns, top, left, past_cache):
    rng = np.random.default_rng(rows * columns)
    values, shift = rng.normal(size=(rows, columns)), rng.normal(size=columns)
    scale = rng.integers(-2, 3, rows).astype(float)
    expected = rng.normal(size=(top + rows + 2, left + columns + 2))
    block, sums = as_panels(expected), np.ones(columns)
    with pytest.MonkeyPatch.context() as patch:
        processor_cache_of(patch, 0 if past_cache else 2**40)
        block.write(top, left, np.where(scale[:, None], values, np.nan), scale, shift, sums)
    expected[top : top + rows, left : left + columns] = scale[:, None] * (values - shift)
    np.testing.assert_array_equal(block.read(0, block.rows), expected)
    np.testing.assert_allclose(sums, 1 + abs(scale) @ (values - shift), atol=1e-12)


def test_a_write_out_of_bounds_is_refused():
    with pytest.raises(IndexError):
        Panels(4, 3).write(2, 0, np.ones((3, 3)), np.ones(3), np.zeros(3), np.zeros(3))


FIT = """
import numpy as np, bgp_dask
A = np.random.default_rng(0).normal(size=(9000, 12))
print(bgp_dask.lstsq(A, A[:, 0] ** 3, seed=0).coef[0])
"""


def fit_in_a_new_process(prelude="", **environment):
    command = [sys.executable, "-c", prelude + FIT]
    return float(subprocess.check_output(command, env=os.environ | environment))


def test_a_processor_without_vector_units_gives_the_same_fit(tmp_path):
    generic = fit_in_a_new_process(NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert generic == pytest.approx(fit_in_a_new_process(), rel=1e-12)


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # A file in the way stops even root, which permissions do not.
    package = tmp_path / "bgp_dask"
    source = os.path.dirname(bgp_dask.__file__)
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for kernels in package.rglob("kernels"):
        (kernels / "__pycache__").touch()
    (tmp_path / "home").touch()
    prelude = f"import sys; sys.path.insert(0, {str(tmp_path)!r})\n"
    prelude += f"import bgp_dask; assert bgp_dask.__file__.startswith({str(tmp_path)!r})"
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    assert fit_in_a_new_process(prelude, **nowhere) == pytest.approx(fit_in_a_new_process())
    assert not list(tmp_path.rglob("*.nbi"))
