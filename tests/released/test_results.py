"""What a seed or a model gives, and the keys and types of `to_dict()` and `--json`."""

import pytest

import bgp_dask as bgp

from .data import arrays
from .recordings import assert_none, differences, plain, recorded
from .releases import RELEASES


@pytest.mark.parametrize(
    ("commit", "name"), [(commit, name) for commit in RELEASES for name in RELEASES[commit].cases]
)
def test_a_recorded_call(commit, name, lake):
    release = RELEASES[commit]
    found = plain(release.cases[name](lake), lake)
    assert_none(differences(recorded(commit, "results")[name], found, **release.closeness(name)))


@pytest.mark.parametrize("commit", RELEASES)
def test_every_recording_has_its_case(commit):
    release = RELEASES[commit]
    assert recorded(commit, "results").keys() == {*release.cases, "service"}
    assert recorded(commit, "samples").keys() == {*release.samples, "jobs.sql"}


def test_a_call_with_no_options_draws_a_seed_that_repeats_it():
    fit = bgp.lstsq(*arrays())
    again = bgp.lstsq(*arrays(), seed=fit.seed, method="butterfly")
    plan = recorded("a627d2c", "results")["lstsq_defaults"]["plan"]
    assert_none(differences(plan, plain(fit.plan.to_dict())))
    assert fit.coef == pytest.approx(again.coef, rel=0, abs=1e-11)
    assert bgp.lstsq(*arrays()).seed != fit.seed
