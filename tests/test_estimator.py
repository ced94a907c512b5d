import pickle
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import bgp_dask as bgp
from bgp_dask import SketchedLinearRegression

from .helpers.inputs import save
from .helpers.oracles import TEST_LEVEL


@pytest.mark.filterwarnings(
    "ignore::bgp_dask.BGPWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize(
    "options", [{}, {"alpha": 0.5, "fit_intercept": False}, {"accuracy": "full"}]
)
def test_scikit_learns_own_checks(options):
    check_estimator(SketchedLinearRegression(**options))
    check_dataframe_column_names_consistency("ours", SketchedLinearRegression(**options))


def test_a_sketched_fit_is_the_librarys(problem):
    model = pickle.loads(pickle.dumps(SketchedLinearRegression(random_state=3).fit(*problem)))
    fit = bgp.lstsq(*problem, intercept=True, seed=3)
    assert not model.result_.plan.exact
    assert (model.coef_.tolist(), model.intercept_) == (fit.coef.tolist(), fit.intercept)
    excess = (1 - model.score(*problem)) / (
        1 - LinearRegression().fit(*problem).score(*problem)
    ) - 1
    assert 0 < excess * fit.plan.sketch_rows < stats.chi2.isf(TEST_LEVEL, 12) * 1.1


@pytest.mark.parametrize("state", [np.random.RandomState, np.random.default_rng])
def test_random_state_objects(problem, state):
    a, b, c = (SketchedLinearRegression(random_state=state(s)).fit(*problem) for s in (1, 1, 2))
    assert a.coef_.tolist() == b.coef_.tolist() != c.coef_.tolist()


@pytest.mark.parametrize("intercept", [True, False])
def test_full_accuracy_is_ridge(problem, intercept):
    A, b = problem
    y, w = pd.DataFrame({"p": b, "q": b[::-1]}), pd.Series(np.arange(len(b)) % 4)
    options = {"alpha": 50, "fit_intercept": intercept}
    ours = SketchedLinearRegression(accuracy="full", **options).fit(A, y, w)
    theirs = Ridge(**options).fit(A, y, w)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, rtol=1e-8)
    np.testing.assert_allclose(ours.predict(A), theirs.predict(A), atol=1e-9)


def test_lazy_data_stays_lazy(problem, tmp_path):
    A, b = problem
    w = np.arange(len(b)) % 4
    expected = SketchedLinearRegression(random_state=1).fit(A, b, w)
    for X in (da.from_array(A, chunks=(3000, 5)), save(tmp_path / "A", A)):
        y = da.from_array(b, chunks=7000)
        model = SketchedLinearRegression(random_state=1).fit(X, y, w)
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            predicted = model.predict(X)
        np.testing.assert_allclose(predicted.compute(), expected.predict(A), rtol=1e-9)
        assert model.score(X, y, w) == pytest.approx(
            r2_score(b, predicted.compute(), sample_weight=w)
        )
        assert model.n_features_in_ == 11


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_in_a_pipeline_and_a_grid_search(problem, wrap):
    model = SketchedLinearRegression(random_state=0)
    pipeline = make_pipeline(*[StandardScaler()] * (wrap is np.asarray), model)
    search = GridSearchCV(pipeline, {"sketchedlinearregression__alpha": [1e6, 1, 1e4]}, cv=3)
    search.fit(*map(wrap, problem))
    assert search.best_estimator_[-1].alpha == 1
    assert not search.best_estimator_[-1].result_.plan.exact


def test_without_scikit_learn_the_error_names_the_extra():
    code = (
        "import sys; sys.modules['sklearn'] = None; from bgp_dask import *;"
        "print(lstsq([1], [2]).coef);"
        "from bgp_dask import SketchedLinearRegression"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "[2.]\n"
    assert "bgp-dask[sklearn]" in done.stderr
