"""The rows and columns that the package reads from an input."""

import numpy as np
import pandas as pd
import pytest
from dask.task_spec import Task

import bgp_dask as bgp
from bgp_dask.data.opening import open_design
from bgp_dask.engine.connecting import open_runner
from bgp_dask.options import DataOptions


def opened(A, b, **options):
    data = DataOptions.taken_from(options)
    compute = open_runner(None, None, True).compute
    return open_design(A, b, data, compute=compute, remote=False, **options)


def _kept_rows(stream):
    batches = stream.batches(stream.stop)
    return np.vstack([np.hstack(batch.values)[batch.scale != 0] for batch in batches])


def rows_of(design, start=0, stop=2**62):
    tasks = {"rows": Task("rows", _kept_rows, design.rows(start, stop))}
    return open_runner(None, None, True).compute(tasks, design.dask_arrays)[0]


def dummies(frame, target="y", drop_first=False):
    """By pandas, in the order of the table's columns, with the target last."""
    columns = [
        frame[[name]]
        if pd.api.types.is_numeric_dtype(frame[name])
        else pd.get_dummies(frame[name], prefix=name, prefix_sep="=", drop_first=drop_first)
        for name in [*frame.columns.drop(target), target]
    ]
    return pd.concat(columns, axis=1).astype(float)


def refused(message, *arguments, **options):
    with pytest.raises(bgp.BGPError, match=message) as caught:
        bgp.lstsq(*arguments, **options)
    assert isinstance(caught.value, ValueError)
