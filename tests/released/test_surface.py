"""Names, signatures, flags and errors."""

import pytest

import bgp_dask as bgp

from .data import arrays
from .recordings import assert_none, broken_promises, recorded
from .releases import RELEASES
from .running import printed, run
from .surface import command_surface, python_surface


@pytest.mark.parametrize(
    ("part", "surface"), [("python", python_surface), ("commands", command_surface)]
)
def test_every_release_keeps_its_interface(part, surface):
    found = surface()
    assert_none(
        f"{commit}: {problem}"
        for commit in RELEASES
        for problem in broken_promises(recorded(commit, "surface")[part], found)
    )


def test_the_version():
    assert printed("--version") == f"bgp-dask {bgp.__version__}\n"


@pytest.mark.parametrize(
    "call",
    [
        lambda _: bgp.plan(100, 2, method="other"),
        lambda _: bgp.lstsq(arrays(50)[0], arrays(49)[1]),
        lambda folder: bgp.open_sketch(folder),
    ],
    ids=["option", "data", "path"],
)
def test_bad_input_is_our_error_and_a_value_error(call, tmp_path):
    with pytest.raises(bgp.BGPError) as caught:
        call(tmp_path)
    assert isinstance(caught.value, ValueError)


def test_bad_input_exits_with_2():
    done = run("plan --rows 100 --columns 2 --eps 5")
    assert (done.returncode, done.stdout) == (2, "")
    assert "eps" in done.stderr


def test_warnings_have_our_category():
    with pytest.warns(bgp.BGPWarning):
        bgp.plan(10**6, 20, eps=0.1, sketch_rows=64)
