"""The same path from every source, however its rows are cut and wherever they are read."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bgp_dask as bgp

from ...helpers.inputs import save
from ...helpers.panels import write_files
from ...helpers.penalties import assert_path, assert_same_path, dealt
from ...helpers.sizes import small_fold_buffers, small_tasks
from ...helpers.sources import DATA, SOURCES

FORMULA = "y ~ x * log(z) + C(year) + C(shift)"
OPTIONS = {"where": "year > 2005", "weights": "w", "alphas": [0.3, 0.03, 0.003], "seed": 5}


@pytest.fixture(scope="module")
def expected():
    path, kept = bgp.penalty_path(FORMULA, DATA, **OPTIONS), DATA.year > 2005
    assert_path(path, FORMULA, DATA[kept], dealt(len(DATA), 5, 5)[kept], DATA.w[kept])
    return path


@pytest.fixture
def many_tasks(monkeypatch):
    small_tasks(monkeypatch, 700)


@pytest.mark.usefixtures("many_tasks")
@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_here_and_on_a_cluster(kind, remote, expected, tmp_path, request):
    source, client = SOURCES[kind](tmp_path), request.getfixturevalue("client") if remote else None
    path = bgp.penalty_path(FORMULA, source, client=client, **OPTIONS)
    assert_same_path(path, expected)
    assert path.passes == 1 + (kind in ("csv", "dask"))


def test_a_column_of_folds_needs_no_count(tmp_path):
    options = {"folds": "C(shift)", "alphas": [0.1]}
    path = bgp.penalty_path("y ~ x + sector", SOURCES["csv"](tmp_path), **options)
    assert_same_path(path, bgp.penalty_path("y ~ x + sector", DATA, **options))
    assert path.passes == 1


def test_skipped_partitions_and_row_groups_keep_their_numbers(tmp_path):
    data = DATA.sort_values(["year", "firm"], ignore_index=True)
    data.to_parquet(tmp_path, partition_cols=["year"], index=False, row_group_size=50)
    options = OPTIONS | {"where": "year not in (2005, 2009) and firm > 20"}
    assert_same_path(*(bgp.penalty_path(FORMULA, each, **options) for each in (tmp_path, data)))


@pytest.mark.usefixtures("many_tasks")
def test_folds_and_levels_that_appear_late(tmp_path, monkeypatch):
    small_fold_buffers(monkeypatch, 64)
    data, formula = DATA.sort_values(["sector", "firm"], ascending=False), FORMULA + " + state"
    options = {"folds": "sector", "weights": "w", "alphas": [0.1, 0.01]}
    path = bgp.penalty_path(formula, write_files(data, tmp_path, 23), **options)
    assert_path(path, formula, data, data.sector, data.w)


def test_wide_terms_beside_others(tmp_path):
    X, options = DATA[["x", "w", "firm"]].to_numpy(), {"seed": 1, "alphas": [0.1, 0.01]}
    columns = DATA[["y", "z", "sector"]]
    arrays = dict(columns.items()) | {"X": save(tmp_path / "X", X, chunks=(700, 2))}
    listed = pa.table(columns).append_column("X", pa.array(X.tolist()))
    spelled = pd.concat([columns, pd.DataFrame(X, columns=[*"abc"])], axis=1)
    plain = bgp.penalty_path("y ~ z + sector + a + b + c + (a + b + c):z", spelled, **options)
    for data in (arrays, listed):
        path = bgp.penalty_path("y ~ z + sector + X + X:z", data, **options)
        assert_same_path(path, plain)
        np.testing.assert_allclose(path.best.predict(data), plain.best.predict(spelled))


def test_sums_too_large_for_memory_are_refused():
    levels = np.random.default_rng(0).integers(2000, size=(20_000, 9))
    data = pd.DataFrame(levels).add_prefix("c").assign(y=1.0)
    formula = "y ~ " + " + ".join(f"C({name})" for name in data.columns[:-1])
    with pytest.raises(bgp.BGPError, match=r"100 folds .* Use fewer folds"):
        bgp.penalty_path(formula, data, folds=100)
