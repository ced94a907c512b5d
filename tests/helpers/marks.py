"""Marks that several test modules share."""

import pytest

both_methods = pytest.mark.parametrize("method", ["butterfly", "streaming"])
