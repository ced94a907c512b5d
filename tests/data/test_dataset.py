"""What the one runner of reads does for every accumulator and estimator."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pytest
from dask.sizeof import sizeof
from dask.utils import key_split
from distributed.diagnostics.plugin import SchedulerPlugin

import bgp_dask as bgp
from bgp_dask.data.accumulator import Accumulator
from bgp_dask.data.formulas import with_formula
from bgp_dask.engine.local import LocalRunner
from bgp_dask.engine.reduction import Partial
from bgp_dask.estimators.choice import estimator_for
from bgp_dask.estimators.estimate import Settings
from bgp_dask.formula.families import Family
from bgp_dask.formula.spec import Spec
from bgp_dask.formula.terms import parse_grouping
from bgp_dask.options import FamilyOptions, FitOptions, FormulaOptions, SizeOptions

from ..helpers.designs import KeptRows, opened
from ..helpers.panels import panel

DATA = panel(n=5000).assign(high=lambda f: (f.y > f.y.median()) * 1.0)


def on_formula(work, formula, **options):
    reading = FormulaOptions(**options)
    return with_formula(work, formula, DATA, reading, FamilyOptions(), LocalRunner(None))


def test_one_read_serves_accumulators_whose_specs_keep_different_rows():
    def both(data, spec):
        return data.reduce(KeptRows(spec), KeptRows(replace(spec, where=None))), data.passes

    (some, every), passes = on_formula(both, "y ~ x", where="year > 2010")
    assert passes == 1
    np.testing.assert_array_equal(np.vstack(some.value), DATA[DATA.year > 2010][["x", "y"]])
    np.testing.assert_array_equal(np.vstack(every.value), DATA[["x", "y"]])
    assert (some.kept, every.kept) == (sum(DATA.year > 2010), len(DATA))


def test_estimators_that_run_together_share_their_reads():
    settings = Settings(FitOptions(accuracy="full"), SizeOptions(method="auto"), 0)

    def together(data, spec):
        firm = (parse_grouping("firm", ["firm"], ""),)
        logit = replace(spec, family=Family.of("binomial", None, None))
        specs = [spec, replace(spec, effects=firm, intercept=False), logit]
        estimators = [estimator_for(data, each, settings) for each in specs]
        return data.run_together(estimators), data.passes

    estimates, passes = on_formula(together, "high ~ x + z", cluster="firm")
    alone = [
        bgp.regress("high ~ x + z", DATA, cluster="firm"),
        bgp.regress("high ~ x + z | firm", DATA, cluster="firm"),
        bgp.regress("high ~ x + z", DATA, cluster="firm", family="binomial"),
    ]
    assert passes == max(fit.passes for fit in alone)
    for estimate, fit in zip(estimates, alone, strict=True):
        np.testing.assert_allclose(estimate.predictor.slopes[:, 0], fit.coef, 1e-9)
        np.testing.assert_allclose(estimate.covariance, fit.covariance(), 1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "ignored"),
    [
        ("high ~ x", {"family": "binomial"}, "family"),
        ("y ~ x | firm", {}, "absorbed effects"),
        ("y ~ x", {"cluster": "firm"}, "kind of errors"),
    ],
)
def test_an_estimator_that_ignores_part_of_the_model_is_refused(
    formula, options, ignored, monkeypatch
):
    def plain_least_squares(data, spec, settings):
        plain = replace(spec, family=Family(), effects=(), clusters=())
        return replace((yield from estimator_for(data, plain, settings)), spec=spec)

    monkeypatch.setattr("bgp_dask.estimators.choice.estimator_for", plain_least_squares)
    with pytest.raises(bgp.BGPError, match=f"with its {ignored}"):
        bgp.regress(formula, DATA, **options)


@dataclass(frozen=True, eq=False)
class SharesMemory(Accumulator):
    """Notes whether each batch's X and y are views of the user's arrays."""

    spec: Spec
    arrays: tuple
    stage, in_place = "looking", True

    def start(self, position):
        return []

    def add(self, state, batch):
        for x, y, _ in batch.dense_pieces():
            state += map(np.shares_memory, (x, y), self.arrays)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_dense_array_reaches_the_accumulators_with_no_copy(problem, missing):
    A, b = problem[0].copy(), problem[1]
    A[5, 2] = np.nan if missing == "drop" else 0
    design = opened(A, b, missing=missing)
    (total,) = design.data.reduce(SharesMemory(design.spec, (A, b)))
    assert total.value
    assert all(total.value)


def test_a_partial_result_knows_the_size_of_what_it_holds():
    table = np.zeros((2**17, 8))
    held = {"view": table[:10], "again": [table], "record": KeptRows(np.zeros(2**20))}
    assert sizeof(Partial(held)) == pytest.approx(2 * table.nbytes, rel=0.01)


class Sizes(SchedulerPlugin):
    name = "sizes"

    def __init__(self):
        self.sizes = Counter()

    def transition(self, key, start, finish, *_, **details):
        if finish == "memory":
            self.sizes[key_split(key)] += details["nbytes"]


def sizes_told(client, formula, data, **options):
    """Return the bytes that the scheduler heard of during a fit, for each kind of task."""
    client.register_plugin(Sizes())
    try:
        bgp.regress(formula, data, client=client, **options)
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins["sizes"].sizes)
    finally:
        client.unregister_scheduler_plugin("sizes")


def test_a_cluster_is_told_the_size_of_the_scores_and_of_the_effects_that_they_need(client):
    rows = np.arange(200_000.0)
    data = {"y": rows % 7, "x": rows % 5, "id": rows // 2}
    scores = 100_000 * 4 * 8  # for each cluster: x, y, the ones and a count
    assert scores <= sizes_told(client, "y ~ x", data, cluster="id")["bgp-scoring"] <= 4 * scores
    effects = 100_000 * 2 * 8  # for each level: what it explains of x and y
    assert effects <= sizes_told(client, "y ~ x | id", data)["bgp-shared"] <= 4 * effects


def test_a_cluster_is_told_the_size_of_long_keys(client):
    rows = np.arange(2000.0)
    urls = np.array([f"{'/page' * 400}{row}" for row in rows], object)
    data = {"y": rows % 7, "x": rows % 5, "url": urls}
    texts = 2000 * 2000
    assert texts <= sizes_told(client, "y ~ x", data, cluster="url")["bgp-scoring"] <= 2 * texts
