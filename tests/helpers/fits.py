"""One fit of every kind, and what each is given to predict."""

import functools
import warnings

import numpy as np
import pyarrow.parquet as pq

import bgp_dask as bgp

from .panels import panel

NUMBERS = ["x", "z", "w"]
_TABLE = {"features": ["x", "sector", "union", "day"], "intercept": True, "seed": 2**80}


@functools.cache
def rows(n=600):
    frame = panel(n=n, firms=12)
    return frame.assign(id=2**60 + np.arange(n), twin=frame.x + 2, half=frame.firm % 2)


def _arrays(frame):
    return {"X": frame[NUMBERS].to_numpy(), "sector": frame.sector.to_numpy(), "y": frame.y}


def _unconnected(frame):
    return frame.assign(year=frame.year % 3 + 10 * frame.half)


def _progressive(_):
    A = np.random.default_rng(0).normal(size=(2**16, 3))
    b = A.sum(axis=1) + np.sin(np.arange(len(A)))
    return bgp.lstsq(A, b, intercept=True, method="progressive", sketch_rows=32, seed=1)


def _merged(frame):
    halves = [bgp.sketch(frame[i::2], "y", sketch_rows=16, **_TABLE | {"seed": i}) for i in (0, 1)]
    return bgp.merge(halves).solve(["sector", "x"], ridge=3.0)


_FITS = {
    "exact": lambda f: bgp.lstsq(f, "y", weights="w", accuracy="full", cov="HC1", **_TABLE),
    "sketched": lambda f: bgp.lstsq(f, ["y", "z"], sketch_rows=16, **_TABLE),
    "refined": lambda f: bgp.lstsq(f, "y", sketch_rows=64, accuracy="statistical", **_TABLE),
    "collinear": lambda f: bgp.lstsq(f, "y", features=["x", "twin", "z"], intercept=True, seed=0),
    "progressive": _progressive,
    "merged": _merged,
    "formula": lambda f: bgp.regress(
        "y ~ center(x) * C(sector, contr.treatment('mill')) + bs(z, df=4) + poly(w, 2) + hour(day)",
        f,
        where="state != 'a\nb' and year > 2005",
        weights="1 / w",
        cluster=["firm", "shift^union"],
        seed=0,
    ),
    "dot": lambda f: bgp.regress("y ~ z + .**2 - x:w", f[["w", "y", "x", "z"]], ridge=2.0, seed=0),
    "arrays": lambda f: bgp.regress("y ~ X + sector - 1", _arrays(f), cov="HC0", seed=0),
    "absorbed": lambda f: bgp.regress(
        "y ~ x + log(z) + half | firm + sector^shift", f, cluster="state", seed=0
    ),
    "unconnected": lambda f: bgp.regress("y ~ x | firm + year", _unconnected(f), seed=0),
    "logit": lambda f: bgp.regress(
        "union ~ x + sector", f, family="binomial", cluster="firm", seed=0
    ),
    "labelled": lambda f: bgp.regress(
        "C(half) ~ x + I(firm == 3)", f, family="binomial", link="probit", seed=0
    ),
    "tweedie": lambda f: bgp.regress(
        "abs(y) ~ x + sector", f, family="tweedie", power=1.3, offset="log(w)", seed=0
    ),
    "poisson": lambda f: bgp.regress(
        "floor(abs(y)) ~ x | firm + sector", f, family="poisson", offset="log(w)", seed=0
    ),
    "lasso": lambda f: bgp.penalty_path("y ~ x + z + w + sector", f, l1_ratio=0.8, seed=0).best,
}
KINDS = [*_FITS]


@functools.cache
def fitted(kind):
    with warnings.catch_warnings(action="ignore", category=bgp.BGPWarning):
        return _FITS[kind](rows())


def data_for(kind, frame):
    if kind == "unconnected":
        return _unconnected(frame).assign(firm=frame.firm[::-1].to_numpy())
    return {"arrays": _arrays(frame), "progressive": frame[NUMBERS].to_numpy()}.get(kind, frame)


def write_lake(frame, folder):
    """Returns the rows in the lake's order."""
    frame = frame.sort_values(["year", "sector"], kind="stable", ignore_index=True)
    for (year, sector), part in frame.groupby(["year", "sector"]):
        (own := folder / f"year={year}" / f"sector={sector}").mkdir(parents=True)
        part.drop(columns=["year", "sector"]).to_parquet(own / "0.parquet", row_group_size=400)
    return frame


def predictions(out):
    return pq.read_table(out)["prediction"].to_numpy()
