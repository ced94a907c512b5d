import resource
import sys

import pytest
import zarr

from ..helpers.processes import bgp_dask_afresh


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("limit", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_ulimit_counts_as_the_memory_that_there_is(tmp_path, limit):
    zarr.create_array(tmp_path / "wide", shape=(10**6, 1500), chunks=(100, 1500), dtype="f8")
    done = bgp_dask_afresh(
        *("fit", tmp_path / "wide", "--target", "x0", "--method", "streaming"),
        preexec_fn=lambda: resource.setrlimit(limit, (2 * 2**30,) * 2),
    )
    assert done.returncode == 2, done.stderr
    assert "ulimit" in done.stderr
