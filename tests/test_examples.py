"""Each example, by its own command, and the rival sketches against their definitions."""

import ast
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from PIL import Image

import bgp_dask as bgp
from examples import common
from examples.sketches import SKETCHES

from .helpers.processes import forked_python

ROOT = Path(__file__).parent.parent
SOURCES = {path.stem: path.read_text("utf-8") for path in sorted(ROOT.glob("examples/*.py"))}
EXAMPLES = [name for name, source in SOURCES.items() if '__name__ == "__main__"' in source]


def python(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_holds_its_claims(name, tmp_path):
    # The fork server's memory would count towards the peak that this one measures.
    run = python if name == "larger_than_memory" else partial(forked_python, cwd=ROOT)
    done = run("-m", f"examples.{name}", "--small", "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "holds: " in done.stdout
    assert len(Image.open(tmp_path / f"{name}.png").getcolors()) > 10


def test_a_false_claim_fails_the_command(tmp_path):
    script = """
from examples.common import claim, panels, run
run(lambda small: claim("pigs fly", False) or panels(1, 1)[0], "pigs", None)
"""
    done = python("-c", script, "--out", tmp_path)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "These claims failed: pigs fly")
    assert (tmp_path / "pigs.png").exists()


def test_the_checks_of_rates_can_fail():
    events = np.arange(1000) < 100
    assert [common.rate_at_most(events, rate) for rate in (0.05, 0.1, 0.2)] == [False, True, True]
    assert [common.rate_at_least(events, rate) for rate in (0.05, 0.1, 0.2)] == [True, True, False]


def test_the_docs_show_each_example_with_its_command():
    page = (ROOT / "docs/examples.md").read_text("utf-8")
    assert sorted(set(re.findall(r"python -m examples\.([a-z_]+)", page))) == EXAMPLES != []
    for name in EXAMPLES:
        assert f"(images/{name}.png)" in page
        assert (ROOT / f"docs/images/{name}.png").stat().st_size < 100_000


def test_examples_use_only_public_names():
    code = "\n".join(SOURCES.values())
    assert not re.search(r"from bgp_dask|import bgp_dask\.", code)
    attributes = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Attribute)]
    used = {node.attr for node in attributes if getattr(node.value, "id", "") == "bgp"}
    assert {"lstsq"} <= used <= set(bgp.__all__)
    assert not [node.attr for node in attributes if re.match("_[a-z]", node.attr)]


def test_srht_takes_rows_of_a_signed_hadamard_matrix():
    n, m = 500, 32
    S = SKETCHES["SRHT"](np.eye(n), m, 0) * np.sqrt(m)
    np.testing.assert_allclose(abs(S), 1)
    # A product of two rows loses the signs, and is another row of the Hadamard matrix.
    matches = np.isclose((S * S[0]) @ scipy.linalg.hadamard(512)[:n], n)
    assert matches.sum(axis=1).tolist() == [1] * m
    assert matches.any(axis=0).sum() == m
    assert abs(S[0] @ scipy.linalg.hadamard(512)[:n]).max() < n / 2


@pytest.mark.parametrize(("name", "entries"), [("CountSketch", 1), ("OSNAP, 8 a column", 8)])
def test_the_sparse_sketches_have_their_entries(name, entries):
    S = SKETCHES[name](np.eye(500), 32, 0)
    assert set(np.count_nonzero(S, axis=0)) == {entries}
    np.testing.assert_allclose(np.unique(S) * np.sqrt(entries), [-1, 0, 1])
    assert S.any(axis=1).all()
