"""Which route runs, and that every front door says so."""

import json

import numpy as np
import pytest

import bgp_dask as bgp

from ...helpers.inputs import save
from ...helpers.oracles import exact
from ...helpers.processes import bgp_dask


@pytest.mark.parametrize(
    ("d", "options", "method"),
    [
        (1024, {}, "butterfly"),
        (1024, {"cov": "HC1"}, "butterfly"),
        (1024, {"accuracy": "full", "sketch_rows": 2**14}, "butterfly"),
        (1024, {"accuracy": "statistical", "eps": 0.9}, "butterfly"),
        (1024, {"accuracy": "full", "method": "streaming"}, "streaming"),
        (1024, {"accuracy": "full"}, "gram"),
        (1024, {"accuracy": "statistical"}, "progressive"),
        (1024, {"accuracy": "statistical", "cov": "HC0"}, "gram"),
        (1024, {"method": "auto"}, "progressive"),
        (16, {"method": "auto"}, "gram"),
        (16, {"accuracy": "statistical"}, "gram"),
        (16, {"method": "progressive"}, "progressive"),
    ],
)
def test_the_choice(d, options, method):
    plan = bgp.plan(2**22, d, **options)
    assert plan.method == method
    if method in ("gram", "progressive"):
        assert plan.reason in str(plan)
        assert (plan.exact, plan.scratch_bytes) == (method == "gram", 0)


def test_a_fit_keeps_its_attributes_and_their_types(problem):
    def types(values):
        return {key: type(value) for key, value in values.items()}

    sketched = bgp.lstsq(*problem, intercept=True, accuracy="full", method="butterfly").to_dict()
    for method in ("gram", "progressive"):
        fit = bgp.lstsq(*problem, intercept=True, method=method)
        assert types(fit.to_dict()) == types(sketched)
        assert types(fit.plan.to_dict()) == types(sketched["plan"])
        assert bgp.apply_sketch(problem[0], fit.plan).shape == (fit.plan.sketch_rows, 11)


def test_the_summary_and_the_report_say_which_ran_and_why(problem):
    fit = bgp.lstsq(*problem, accuracy="statistical")
    assert fit.plan == bgp.plan(*problem[0].shape, accuracy="statistical")
    for text in (fit.summary(), fit._repr_html_()):
        assert "Method gram" in text
        assert fit.plan.reason in " ".join(text.split())


def test_a_noisy_sketch_points_to_auto(problem):
    assert 'method="auto"' in bgp.lstsq(*problem, seed=1).summary()


def test_too_small_a_sketch_for_waves_is_refused(problem):
    with pytest.raises(bgp.BGPError, match="at least 64"):
        bgp.lstsq(*problem, method="progressive", sketch_rows=32)


@pytest.mark.parametrize("method", ["gram", "progressive"])
def test_progress_is_reported_to_the_end(problem, method):
    last = {}
    bgp.lstsq(*problem, method=method, progress=lambda stage, *counts: last.update({stage: counts}))
    assert all(done == total for done, total in last.values())
    assert [*last][-1] == {"gram": "summing", "progressive": f"wave {len(last)} of {len(last)}"}[
        method
    ]


@pytest.mark.parametrize("method", ["auto", "gram", "progressive"])
def test_the_estimator(problem, method):
    model = bgp.SketchedLinearRegression(method=method, random_state=1).fit(*problem)
    assert model.result_.plan.method == method.replace("auto", "gram")
    assert (abs(model.coef_ - exact(*problem, True)[1:]) < model.result_.std_error).all()


def test_the_command_line(problem, tmp_path):
    store = save(tmp_path / "A", np.c_[problem], chunks=(300, 12))
    flags = [store, "--target", "x11", "--method", "progressive", "--json"]
    printed = json.loads(bgp_dask("fit", *flags, "--seed", 3).stdout)
    fit = bgp.lstsq(store, "x11", intercept=True, method="progressive", seed=3)
    np.testing.assert_allclose(printed["coef"], fit.coef, rtol=1e-10)
    planned = json.loads(
        bgp_dask("plan", store, "--target", "x11", "--accuracy", "full", "--json").stdout
    )
    assert planned["method"] == "gram"
