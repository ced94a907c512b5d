"""Generated panels, and the answers that dense dummies give on them."""

import formulaic
import numpy as np
import pandas as pd
import statsmodels.api as sm


def panel(seed=0, n=3000, firms=60):
    """Unbalanced, with regressors that are correlated with the effects."""
    rng = np.random.default_rng(seed)
    firm = (firms * rng.random(n) ** 2).astype(int)
    year = 2005 + (firm + rng.integers(0, 7, n)) % 12
    frame = pd.DataFrame(
        {
            "firm": firm,
            "year": year,
            "state": np.array([f"s{i:02}" for i in range(15)])[firm % 15],
            "sector": rng.choice(["farm", "mill", "shop"], n),
            "shift": rng.integers(0, 11, n),
            "union": rng.random(n) < 0.4,
            "x": rng.normal(size=n) + firm / 20 + year / 5,
            "z": rng.lognormal(size=n),
            "w": rng.uniform(0.2, 3, n),
            "day": pd.to_datetime("2019-11-20") + pd.to_timedelta(rng.integers(0, 12_000, n), "h"),
        }
    )
    noise = rng.normal(size=n) * (1 + frame.union) + rng.normal(size=firms)[firm] * frame.z / 3
    return frame.assign(y=frame.x - np.log(frame.z) + np.sin(firm) + year % 3 + noise)


def write_files(frame, folder, count=7, **options):
    folder.mkdir(exist_ok=True)
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"part-{i:03}.parquet", index=False, **options)
    return str(folder)


def dense(formula, frame, weights=None, **options):
    y, x = formulaic.model_matrix(formula, frame, context={})
    return sm.WLS(y, x.astype(float), 1.0 if weights is None else frame[weights]).fit(**options)


def without_singletons(frame, *effects):
    while (alone := np.any([~frame.duplicated(e, keep=False) for e in effects], axis=0)).any():
        frame = frame[~alone]
    return frame


def assert_agree(fit, coefficients, covariance, tolerance=1e-8):
    """On the fit's own terms. Each is compared in units of its standard error."""
    terms = fit.table().index
    expected = pd.DataFrame(covariance, coefficients.index, coefficients.index).loc[terms, terms]
    unit = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(
        fit.table().estimate / unit, coefficients[terms] / unit, tolerance, tolerance
    )
    np.testing.assert_allclose(fit.table().std_error, unit, tolerance)
    scale = np.outer(unit, unit)
    np.testing.assert_allclose(fit.covariance() / scale, expected / scale, 0, tolerance)
