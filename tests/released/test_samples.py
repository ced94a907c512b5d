"""Sketches, saved fits and an ingested store that the releases wrote."""

import pytest

from .recordings import assert_none, differences, plain, recorded
from .releases import RELEASES
from .samples import sample_path


@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit in RELEASES for name in RELEASES[commit].samples]
)
def test_a_sample_reads_as_it_did(commit, name, tmp_path):
    release = RELEASES[commit]
    _, read = release.samples[name]
    found = plain(read(sample_path(commit, name), tmp_path))
    assert_none(differences(recorded(commit, "samples")[name], found, **release.closeness(name)))
