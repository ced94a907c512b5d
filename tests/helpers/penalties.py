"""scikit-learn's answers, and the folds as the manual defines them."""

import hashlib

import formulaic
import numpy as np
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.preprocessing import StandardScaler


def dealt(rows, count, seed):
    digest = hashlib.shake_128(f"bgp-dask:folds:{seed}".encode()).digest(8)
    state, folds = int.from_bytes(digest, "little"), []
    while len(folds) < rows:
        bits = state = (state + 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ bits >> shift) * factor % 2**64
        folds += [((bits ^ bits >> 31) + i) % count for i in range(count)]
    return np.array(folds[:rows])


def fitted(X, y, w, alphas, l1_ratio, standardize, intercept):
    """The slopes at each alpha, in X's units, and the intercepts."""
    scale = StandardScaler().fit(X, sample_weight=w).scale_ if standardize else np.ones(X.shape[1])
    options = {"tol": 1e-14, "max_iter": 10**6, "precompute": True, "warm_start": True}
    net, found = ElasticNet(l1_ratio=l1_ratio, fit_intercept=intercept, **options), []
    for alpha in alphas:
        model = net.set_params(alpha=alpha)
        if not l1_ratio:
            model = Ridge(alpha * w.sum(), fit_intercept=intercept, solver="svd")
        model.fit(X / scale, y, w)
        found.append([*(model.coef_ / scale), model.intercept_])
    return np.array(found)[:, :-1], np.array(found)[:, -1]


def assert_path(path, formula, frame, folds, w=None, l1_ratio=1.0, standardize=True, step=1):
    """At every `step`-th alpha. Returns the design, with its columns in the path's order."""
    y, design = formulaic.model_matrix(formula, frame, context={})
    assert set(design.columns) - {"Intercept"} == set(path.feature_names)
    X, y, some = (
        design[path.feature_names].to_numpy(float),
        np.ravel(y),
        slice(step // 2, None, step),
    )
    w, folds = np.ones(len(y)) if w is None else np.asarray(w), np.asarray(folds)
    options = path.alphas[some], l1_ratio, standardize, "Intercept" in design
    coefs, intercepts = fitted(X, y, w, *options)
    unit = np.where(X.std(axis=0) > 0, X.std(axis=0), 1) / y.std()
    np.testing.assert_allclose(path.coefs[some] * unit, coefs * unit, 0, 1e-8)
    np.testing.assert_allclose(path.intercepts[some], intercepts, 1e-7, 1e-7)
    errors = []
    for out in (folds == fold for fold in np.unique(folds)):
        coefs, intercepts = fitted(X[~out], y[~out], w[~out], *options)
        errors.append(np.average((y[out, None] - X[out] @ coefs.T - intercepts) ** 2, 0, w[out]))
    np.testing.assert_allclose(path.fold_errors[some], np.transpose(errors), 1e-7)
    np.testing.assert_allclose(path.cv_error[some], np.mean(errors, axis=0), 1e-7)
    assert [*path.fold_rows.values()] == np.unique(folds, return_counts=True)[1].tolist()
    return X


def assert_same_path(path, other, tolerance=1e-9):
    """Each may be a path or its JSON."""
    path, other = (each if isinstance(each, dict) else each.to_dict() for each in (path, other))
    assert path.keys() == other.keys()
    assert [*path["fold_rows"].items()] == [*other["fold_rows"].items()]
    for name in ("alphas", "alpha", "coefs", "fold_errors"):
        np.testing.assert_allclose(path[name], other[name], tolerance, tolerance)
