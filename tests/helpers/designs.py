"""The rows and columns that the package reads from an input."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import bgp_dask as bgp
from bgp_dask.data.accumulator import Accumulator
from bgp_dask.data.arguments import open_arguments
from bgp_dask.data.dataset import Dataset
from bgp_dask.data.reads import Share, read
from bgp_dask.engine.choose_runner import open_runner
from bgp_dask.estimators.estimate import shape_of
from bgp_dask.estimators.survey import learn_from_data
from bgp_dask.formula.spec import Spec
from bgp_dask.options import DataOptions
from bgp_dask.sketching.making import make_sketch


@dataclass(frozen=True, eq=False)
class KeptRows(Accumulator):
    """Gathers the kept rows of [X, outcomes]."""

    spec: Spec
    stage = "gathering"

    def start(self, position):
        return []

    def add(self, state, batch):
        state.append(batch.design()[:, : self.spec.n_features + self.spec.n_outcomes])


class Opened:
    """`lstsq`'s arguments, opened and counted, with their levels found."""

    def __init__(self, data, spec):
        self.data, self.spec, self.n_rows = data, spec, data.count()
        self.encoding, self.shape = spec.encoding, shape_of(data, spec)
        self.parts, self.sources = data.table.source.parts, data.table.sources
        self.opening_passes = data.passes

    def sketch(self, plan, seed):
        """Return the sketch of the unshifted rows, and the plan as it was carried out."""
        shift = np.zeros(self.spec.width)
        total, plan = self.data.run(make_sketch(self.data, self.spec, shift, plan, seed))
        return total.value, plan


def opened(A, b, client=None, **options):
    reading, runner = DataOptions.taken_from(options), open_runner(client, None, True)
    data, spec = open_arguments(A, b, reading, runner, **options)
    return Opened(data, data.run(learn_from_data(data, spec, may_grow="for_keeping" in options)))


def rows_of(design, start=0, stop=2**62):
    data = Dataset(design.data.table, design.data.runner)
    gathered = read(KeptRows(design.spec), shares=[Share([range(start, stop)])], is_sample=True)
    return np.vstack(data.run(gathered).value)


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
