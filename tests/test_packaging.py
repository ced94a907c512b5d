import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from .helpers.inputs import save

ROOT = Path(__file__).parent.parent
EXTRAS = {"fastapi", "matplotlib", "pandas", "pyarrow", "s3fs", "sklearn", "uvicorn", "xarray"}


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_no_extra():
    loaded = set(python("import sys, bgp_dask; print(*sys.modules)").split())
    assert "bgp_dask" in loaded
    assert not loaded & (EXTRAS | {"dask", "numba", "numpy"})


def test_a_wheel_fits_with_no_extra_and_nowhere_to_cache(problem, tmp_path):
    """numba cannot cache beside code in a zip file, and this home does not exist."""
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    store = save(tmp_path / "table", np.c_[problem])
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
sys.argv[1:] = ["fit", {store!r}, "--target", "x11", "--json"]
import bgp_dask.cli
assert ".whl" in bgp_dask.__file__
bgp_dask.cli.main()
"""
    nowhere = {"HOME": "/dev/null/home", "XDG_CACHE_HOME": "/dev/null/cache"}
    printed = python(code, cwd=tmp_path, env=os.environ | nowhere | {"PYTHONPATH": str(wheel)})
    assert json.loads(printed)["n_rows"] == 20_011


def test_it_fits_and_saves_where_fcntl_is_absent(tmp_path):
    code = """
import sys
import numpy as np, distributed  # whose own use of fcntl depends on the platform
sys.modules["fcntl"] = None
import bgp_dask as bgp
bgp.sketch(np.arange(9.0), 2 * np.arange(9.0), sketch_rows=8, method="streaming", out="s")
print(bgp.open_sketch("s").solve().coef[0].round(9))
"""
    assert python(code, cwd=tmp_path) == "2.0\n"
