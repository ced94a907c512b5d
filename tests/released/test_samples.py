"""Sketches and an ingested store that the release wrote."""

import pytest

from .recordings import assert_none, differences, plain, recorded
from .samples import READERS


@pytest.mark.parametrize("name", READERS)
def test_a_sample_reads_as_it_did(name, tmp_path):
    assert_none(differences(recorded("samples")[name], plain(READERS[name](tmp_path))))
