"""Marks that several test modules share."""

import pytest

both_methods = pytest.mark.parametrize("method", ["butterfly", "streaming"])


def with_seeds(quick, full):
    """Run a calibration over `quick` seeds, and in `make test-all` over `full` seeds too.

    Its statistical checks must work their tolerance out from the number of seeds, as
    `assert_rate_between` does, so that correct code is as unlikely to fail either.
    """
    slow = pytest.param(full, marks=pytest.mark.calibration)
    return pytest.mark.parametrize("seeds", [quick, slow], ids="{}-seeds".format)
