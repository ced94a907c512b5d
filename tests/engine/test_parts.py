"""Scattered values to and from a file."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bgp_dask.engine.scratch.parts import read_parts, write_parts


def parts_of(matrix):
    """More long rows than one call takes, then short rows, one column and one row."""
    return [matrix[:, :300], matrix[:, 300:303], matrix[:, 303:304], matrix[:1, 304:]]


@pytest.mark.parametrize("vectored", [True, False])
def test_through_a_pipe_which_moves_only_a_little_at_a_time(vectored, monkeypatch):
    if not vectored:
        monkeypatch.delattr(os, "readv")
        monkeypatch.delattr(os, "writev")
    sent, received = np.random.default_rng(0).normal(size=(1500, 310)), np.zeros((1500, 310))
    out, into = os.pipe()
    with ThreadPoolExecutor(1) as pool, open(out, "rb", 0) as reader, open(into, "wb", 0) as writer:
        writing = pool.submit(write_parts, writer, parts_of(sent))
        read_parts(reader, parts_of(received))
        writing.result()
    sent[1:, 304:] = 0
    np.testing.assert_array_equal(received, sent)


def test_the_file_holds_the_parts_row_after_row(tmp_path):
    parts = parts_of(np.random.default_rng(0).normal(size=(5, 310)))
    with open(tmp_path / "file", "wb", 0) as file:
        write_parts(file, parts)
    assert (tmp_path / "file").read_bytes() == b"".join(part.tobytes() for part in parts)
