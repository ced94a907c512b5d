"""What the fork server loads once, so that the commands and workers that it forks need not."""

import gc
import importlib
import pkgutil

import numba

import bgp_dask

_NEVER_NEEDED = ("bgp_dask.__main__", "bgp_dask.service")
_LIBRARIES = (
    "dask.array",
    "dask.dataframe",
    "distributed",
    "matplotlib.figure",
    "pyarrow.parquet",
    "scipy.stats",
    "zarr",
)

for name in (*_LIBRARIES, f"{__package__}.processes"):
    importlib.import_module(name)
for module in pkgutil.walk_packages(bgp_dask.__path__, "bgp_dask."):
    if not module.name.startswith(_NEVER_NEEDED) and module.name != "bgp_dask.estimator":
        importlib.import_module(module.name)

numba.njit(lambda: 0)()  # the first call of any kernel loads numba's tables, which takes a second
gc.freeze()
