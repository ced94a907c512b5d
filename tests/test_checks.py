"""The checks of options take NumPy's scalars, refuse lookalikes, and are quick to load."""

import subprocess
import sys

import numpy as np
import pytest

from bgp_dask.checks import FLAG, SEED, Real
from bgp_dask.errors import InputError


@pytest.mark.parametrize(
    ("kind", "scalar", "plain", "lookalikes"),
    [
        (SEED, np.int64(3), 3, [True, "3", 3.0]),
        (FLAG, np.True_, True, [1, "no", np.array([True])]),
        (Real(0, 2), np.float32(0.5), 0.5, [True, "0.5", np.nan]),
    ],
)
def test_numpy_scalars_pass_and_lookalikes_do_not(kind, scalar, plain, lookalikes):
    checked = kind.checked("option", scalar)
    assert (checked, type(checked)) == (plain, type(plain))
    for value in lookalikes:
        with pytest.raises(InputError, match=r"^option must be .*; got "):
            kind.checked("option", value)


def test_the_options_load_neither_pydantic_nor_numpy():
    code = "import sys, bgp_dask.options; sys.exit(bool({'pydantic', 'numpy'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)
