"""Data that changes between two reads of a fit is refused, for every source and every model."""

import uuid

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import bgp_dask as bgp
from bgp_dask.kernels.checksums import all_finite

from ..helpers.sizes import small_glm_samples, small_tasks

N = 6000
MODELS = {
    "robust": {"formula": "y ~ x", "cov": "HC1"},
    "clustered": {"formula": "y ~ x", "cluster": "g"},
    "absorbed": {"formula": "y ~ x | g"},
    "transformed": {"formula": "y ~ center(x)"},
    "logit": {"formula": "b ~ x", "family": "binomial"},
    "absorbed Poisson": {"formula": "b ~ x | g", "family": "poisson"},
}


def columns():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=N), rng.integers(0, 40, N).astype(float)
    y = x + rng.normal(size=N)
    return {"x": x, "y": y, "b": (y > 0) * 1.0, "g": g}


class Meddler:
    """A progress callback that makes a change when the first read ends, and counts the reads."""

    def __init__(self, change, after=None):
        self.change, self.after, self.reads_since = change, after, None

    def __call__(self, stage, done, total):
        if self.reads_since is not None:
            self.reads_since += done == 0
        elif done == total and (self.after is None or self.after(stage)):
            self.change()
            self.reads_since = 0


def refused_within_one_read(fit, change, after=None):
    meddler = Meddler(change, after)
    with pytest.raises(bgp.BGPError, match="changed between"):
        fit(meddler)
    assert meddler.reads_since == 1


def as_arrays(data, folder):
    return data, data["x"]


def as_zarr(data, folder):
    group = zarr.open_group(folder / "d.zarr", mode="w")
    for name, values in data.items():
        group.create_array(name, data=values, chunks=(1500,))
    return str(folder / "d.zarr"), group["x"]


def lazy_frame(data):
    """Return a Dask frame that looks at these arrays afresh whenever it is computed."""

    def partition(top, _):
        return pd.DataFrame({name: values[top : top + 1500] for name, values in data.items()})

    # Without a name of its own, Dask would take it for an earlier test's equal frame.
    return dd.from_map(
        partition, range(0, N, 1500), args=[uuid.uuid4().hex], meta=partition(0, "")[:0]
    )


def as_dask_frame(data, folder):
    return lazy_frame(data), data["x"]


def as_dask_arrays(data, folder):
    def lazy(name):
        rows = da.arange(N, chunks=1500)
        return rows.map_blocks(lambda some: data[name][some], dtype=float)

    return {name: lazy(name) for name in data}, data["x"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("source", [as_arrays, as_zarr, as_dask_frame, as_dask_arrays])
def test_one_changed_value(model, source, tmp_path):
    data, x = source(columns(), tmp_path)

    def nudge():
        x[4321] = np.nextafter(x[4321], 9)

    refused_within_one_read(lambda p: bgp.regress(data=data, progress=p, **MODELS[model]), nudge)


def swap_two_values(data):
    data["y"][[5, 3000]] = data["y"][[3000, 5]]


def swap_within_a_row(data):
    data["x"][7], data["y"][7] = data["y"][7], data["x"][7]


def flip_two_signs(data):
    data["x"][7], data["y"][7] = -data["x"][7], -data["y"][7]


def move_to_another_cluster(data):
    data["g"][7] = (data["g"][7] + 1) % 40


@pytest.mark.parametrize(
    "change", [swap_two_values, swap_within_a_row, flip_two_signs, move_to_another_cluster]
)
def test_changes_that_sums_would_miss(change):
    data = columns()
    fit = lambda p: bgp.regress("y ~ x", data, cluster="g", progress=p)  # noqa: E731
    refused_within_one_read(fit, lambda: change(data))


@pytest.mark.parametrize("method", ["streaming", "gram"])
def test_a_changed_label(method):
    data, labels = columns(), np.array(["a", "b", "c"], object)[np.arange(N) % 3]

    def relabel():
        labels[0] = "b"

    frame = lazy_frame({"x": data["x"], "y": data["y"], "t": labels})
    options = {"method": method, "cov": "HC1" if method == "gram" else "classical"}
    refused_within_one_read(lambda p: bgp.lstsq(frame, "y", progress=p, **options), relabel)


@pytest.mark.parametrize("method", ["butterfly", "streaming", "progressive"])
def test_a_sketch_that_is_refined(method, problem):
    A, b = (values.copy() for values in problem)

    def swap():
        A[[5, 9000], 3] = A[[9000, 5], 3]

    def is_last_stage(stage):
        return not stage.startswith("wave") or stage.split()[1] == stage.split()[3]

    options = {"method": method, "accuracy": "full", "seed": 1}
    fit = lambda p: bgp.lstsq(A, b, progress=p, **options)  # noqa: E731
    refused_within_one_read(fit, swap, is_last_stage)


def test_a_gram_solve_that_turns_out_to_need_a_second_read():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20_000, 3)), rng.normal(size=20_000)
    A[:, 2] = A[:, 1] + 1e-5 * A[:, 2]
    assert bgp.lstsq(A, b, method="gram").passes > 1

    def change():
        b[5] += 1

    refused_within_one_read(lambda p: bgp.lstsq(A, b, method="gram", progress=p), change)


def test_a_change_after_the_waves_of_a_logit(monkeypatch):
    small_glm_samples(monkeypatch, 400)
    data = columns()

    def is_last_wave(stage):
        return stage.startswith("wave") and stage.split()[1] == stage.split()[3]

    def change():
        data["x"][0] += 1

    fit = lambda p: bgp.regress("b ~ x", data, family="binomial", progress=p)  # noqa: E731
    refused_within_one_read(fit, change, is_last_wave)


def test_rows_in_another_order_are_no_change(monkeypatch):
    """A shuffle on a cluster orders a partition's rows differently each time that it runs."""
    small_tasks(monkeypatch, 1500)
    frame = pd.DataFrame(columns())
    lazy = dd.from_pandas(frame, 4).map_partitions(lambda part: part.sample(frac=1), meta=frame[:0])
    fit, expected = (bgp.regress("y ~ x", each, cluster="g") for each in (lazy, frame))
    np.testing.assert_allclose(fit.std_error, expected.std_error, 1e-10)


@given(st.lists(st.floats(), max_size=40))
def test_the_kernel_for_finite_values_agrees_with_numpy(values):
    assert all_finite(np.array(values, np.float64)) == np.isfinite(values).all()
