"""A quick walk through the package, for `make lowest`. It needs no test tools."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import zarr
from distributed import Client

import bgp_dask as bgp


def main():
    warnings.simplefilter("error", bgp.BGPWarning)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20_000, 3))
    b = A @ [1, 2, 3] + rng.normal(size=len(A))
    exact = np.linalg.lstsq(np.c_[np.ones(len(A)), A], b)[0][1:]

    def check(source, target, **options):
        fit = bgp.lstsq(source, target, intercept=True, accuracy="full", seed=0, **options)
        np.testing.assert_allclose(fit.coef, exact, rtol=1e-9)
        return fit

    zarr.create_array("A.zarr", data=A, chunks=(3000, 3))
    shutil.make_archive("A", "zip", "A.zarr")
    frame = pd.DataFrame(A, columns=[*"uvw"]).assign(y=b)
    frame.to_parquet("t.parquet")
    frame.to_csv("t.csv", index=False)
    check("A.zip", b, method="streaming")
    check("t.csv", "y")
    check(frame, "y")
    predicted = check("t.parquet", "y").predict("t.csv")
    np.testing.assert_allclose(np.mean(predicted), b.mean())
    here = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **here) as client:
        check(da.from_zarr("A.zarr"), da.from_array(b), method="streaming", client=client)

    bgp.sketch("t.csv", "y", method="streaming", out="t.sketch")
    frame[:100].to_csv("t.csv", index=False, header=False, mode="a")
    assert bgp.open_sketch("t.sketch").update().n_rows == len(A) + 100
    subprocess.run([sys.executable, "-m", "bgp_dask", "solve", "t.sketch"], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
