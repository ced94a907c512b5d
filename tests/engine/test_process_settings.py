"""What is read from, and briefly set on, the process that runs a task."""

import os
import platform
import subprocess
import sys

import psutil
import pytest

from bgp_dask.engine import memory

COUNT_FAULTS = """
import resource
import numpy as np
from bgp_dask.engine.heap import reusing_heap

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(2**17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

before = faults()
with reusing_heap():
    during = faults()
print(before, during, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_a_task_reuses_memory_and_leaves_the_workers_setting():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment)
    before, during, after = map(int, printed.split())
    assert 10 * during < min(before, after)


@pytest.mark.parametrize("limit", ["max", str(2**30)])
def test_a_containers_limit_counts(limit, tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text(limit + "\n")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    expected = psutil.virtual_memory().total if limit == "max" else 2**30
    assert memory._container_limit.__wrapped__() == expected
