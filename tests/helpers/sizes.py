"""Size constants made small, so that a small input takes the path of a large one."""

import contextlib

import pytest

from bgp_dask.sketching import layout
from bgp_dask.sources.csv import counting, lines
from bgp_dask.sources.csv import source as csv_source


@contextlib.contextmanager
def blocks_of(rows, fan_out=256):
    """Make the butterfly cut a small input into many blocks, as it would a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "_MAX_BLOCK_ROWS", rows)
        patch.setattr(layout, "MAX_FAN_OUT", fan_out)
        yield


def small_csv_blocks(monkeypatch):
    """Cut a small CSV file as a large one would be."""
    for module, name, size in (
        (csv_source, "SAMPLE_BYTES", 300),
        (csv_source, "SEGMENT_BYTES", 700),
        (counting, "BLOCK_BYTES", 200),
        (lines, "_TAIL_BYTES", 64),
    ):
        monkeypatch.setattr(module, name, size)
