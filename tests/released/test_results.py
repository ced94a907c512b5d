"""What a seed gives, and the keys and types of `to_dict()` and `--json`."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import bgp_dask as bgp

from .cases import CASES
from .data import arrays
from .recordings import assert_none, differences, plain, recorded

RESULTS = recorded("results")
COMMANDS = [name for name in RESULTS if name.startswith("command")]


@pytest.mark.parametrize("name", [name for name in RESULTS if name not in (*COMMANDS, "service")])
def test_a_seeded_call(name, lake):
    tolerance = 1e-6 if name.startswith("float32") else 1e-9
    assert_none(differences(RESULTS[name], plain(CASES[name](lake), lake), tolerance))


def test_seeded_commands(lake):
    names = COMMANDS[::-1]  # the slowest first
    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(names, pool.map(lambda name: CASES[name](lake), names), strict=True))
    assert_none(differences({name: RESULTS[name] for name in names}, plain(found, lake)))


def test_every_case_is_recorded():
    assert CASES.keys() <= RESULTS.keys()


def test_a_call_with_no_options_draws_a_seed_that_repeats_it():
    fit = bgp.lstsq(*arrays())
    again = bgp.lstsq(*arrays(), seed=fit.seed, method="butterfly")
    assert_none(differences(RESULTS["lstsq_defaults"]["plan"], plain(fit.plan.to_dict())))
    assert fit.coef == pytest.approx(again.coef, rel=0, abs=1e-11)
    assert bgp.lstsq(*arrays()).seed != fit.seed
