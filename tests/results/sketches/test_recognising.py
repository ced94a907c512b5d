"""A sketch counts a file once under any name, and keeps the options that it was given."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bgp_dask as bgp

from ...helpers.inputs import SAMPLES, save

OPTIONS = {"intercept": True, "sketch_rows": 64, "method": "streaming"}
both_kinds = pytest.mark.parametrize("kind", ["csv", "parquet"])


def rows(seed, n=100):
    values = np.random.default_rng(seed).normal(size=(n, 2)).round(4)
    return pd.DataFrame(values, columns=["x", "y"])


def write(path, frame):
    path.parent.mkdir(exist_ok=True, parents=True)
    getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)
    return path


def grow(path, frame):
    frame.to_csv(path, index=False, header=False, mode="a")


def lake_of(folder, kind, files):
    for i in range(files):
        write(folder / f"lake/{i}.{kind}", rows(i))
    return bgp.sketch(folder / "lake", "y", **OPTIONS)


def reopened(sketch, folder):
    sketch.save(folder / "kept", overwrite=True)
    return bgp.open_sketch(folder / "kept")


@both_kinds
@pytest.mark.parametrize("bring", [os.rename, shutil.copy, os.link, os.symlink])
def test_an_appended_file_that_joins_the_lake(tmp_path, kind, bring):
    sketch = lake_of(tmp_path, kind, 1).append(new := write(tmp_path / f"new.{kind}", rows(9)))
    bring(new, tmp_path / f"lake/other.{kind}")
    write(tmp_path / f"lake/later.{kind}", rows(10))
    updated = reopened(reopened(sketch, tmp_path).update(), tmp_path)
    assert updated.n_rows == 300
    assert updated.update() is updated


@both_kinds
@pytest.mark.parametrize("bring", [shutil.copy, os.link, os.symlink])
def test_a_file_cannot_be_appended_or_merged_under_another_name(tmp_path, kind, bring):
    sketch = reopened(lake_of(tmp_path, kind, 18), tmp_path)
    bring(tmp_path / f"lake/0.{kind}", other := tmp_path / f"other.{kind}")
    for again in (
        sketch.append,
        lambda path: bgp.merge([sketch, bgp.sketch(path, "y", **OPTIONS)]),
    ):
        with pytest.raises(ValueError, match=rf"as those of .*/0\.{kind}, and would count twice"):
            again(other)


def test_nor_can_one_that_has_grown_or_changed_its_format(tmp_path):
    sketch = lake_of(tmp_path, "csv", 18)
    grow(shutil.copy(tmp_path / "lake/0.csv", tmp_path / "longer.csv"), rows(50))
    write(tmp_path / "longer.parquet", rows(9, 150))
    store = save(tmp_path / "store.zarr", rows(17).to_numpy(), "xy")
    for path in (tmp_path / "longer.csv", tmp_path / "longer.parquet", store):
        with pytest.raises(ValueError, match="would count twice"):
            sketch.append(path)


@both_kinds
def test_copies_in_the_lake_are_left_out(tmp_path, kind):
    sketch = lake_of(tmp_path, kind, 2)
    for name, seed in (("0 (1)", 0), ("5", 5), ("5 (1)", 5)):
        write(tmp_path / f"lake/{name}.{kind}", rows(seed))
    with pytest.warns(bgp.BGPWarning, match=r"0 \(1\).* same content as .*and 1 more"):
        assert sketch.update().n_rows == 300


def test_a_longer_copy_beside_its_original(tmp_path):
    sketch = lake_of(tmp_path, "csv", 2)
    write(tmp_path / "lake/longer.csv", rows(0, 130))
    with pytest.raises(ValueError, match="Keep only the longer"):
        sketch.update()
    os.remove(tmp_path / "lake/0.csv")
    expected = sketch.append(rows(0, 130)[100:]).solve()
    np.testing.assert_allclose(sketch.update().solve().coef, expected.coef)


def test_a_file_that_replaces_another(tmp_path):
    sketch = lake_of(tmp_path, "csv", 2)
    os.replace(tmp_path / "lake/0.csv", tmp_path / "lake/1.csv")
    with pytest.raises(ValueError, match=r"1\.csv was replaced"):
        sketch.update()


def test_the_same_bytes_in_another_partition_are_other_rows(tmp_path):
    write(tmp_path / "lake/k=1/a.parquet", rows(0))
    sketch = bgp.sketch(tmp_path / "lake", "y", features=["x"], **OPTIONS)
    write(tmp_path / "lake/k=2/a.parquet", rows(0))
    assert sketch.update().n_rows == 200


def test_files_that_merely_start_alike(tmp_path):
    def part(seed):
        return pd.concat([pd.DataFrame({"x": np.arange(80.0), "y": 0.0}), rows(seed)])

    sketch = bgp.sketch(write(tmp_path / "1.csv", part(1)), "y", **OPTIONS)
    assert sketch.append(write(tmp_path / "2.csv", part(2))).n_rows == 360


@settings(max_examples=12)
@given(steps=st.lists(st.sampled_from(["new", "grow", "rename", "rotate", "update"]), max_size=7))
def test_any_history_of_a_lake_counts_each_row_once(tmp_path_factory, steps):
    folder = tmp_path_factory.mktemp("history")
    sketch, lake = lake_of(folder, "csv", 5), folder / "lake"
    for i, step in enumerate(steps, 10):
        oldest = min(lake.iterdir())
        if step == "update":
            sketch = sketch.update()
        elif step == "grow":
            grow(oldest, rows(i, 7))
        elif step != "new":
            oldest.rename(lake / f"moved-{i}.csv")
        if step in ("new", "rotate"):
            write(oldest if step == "rotate" else lake / f"new-{i}.csv", rows(i, 30))
    assert sketch.update().n_rows == sum(len(pd.read_csv(path)) for path in lake.iterdir())


def test_version_2_still_opens_and_knows_its_file_and_options(tmp_path):
    sample = SAMPLES / "sketches" / "version-2"
    sketch = bgp.open_sketch(sample / "sketch")
    assert (sketch.n_rows, sketch.n_dropped) == (19, 1)
    assert sketch.solve().coef == pytest.approx([2])
    with pytest.raises(ValueError, match="would count twice"):
        sketch.append(shutil.copy(sample / "rows.csv", tmp_path / "copy.csv"))
    (tmp_path / "more.csv").write_text("x,y\n-999,5\n50,101\n")
    assert sketch.append(tmp_path / "more.csv").n_dropped == 2


MARKED = {"missing": "drop", "csv_options": {"na_values": ["-999"]}, **OPTIONS}


def marked(path, seed):
    frame = rows(seed)
    frame.loc[:9, "x"] = -999
    return write(path, frame)


def test_csv_options_stay_for_every_later_read(tmp_path):
    first, second = marked(tmp_path / "lake/1.csv", 1), marked(tmp_path / "2.csv", 2)
    sketch = reopened(bgp.sketch(tmp_path / "lake", "y", **MARKED), tmp_path)
    pathless = reopened(bgp.sketch(first, rows(1).y.to_numpy(), features="x", **MARKED), tmp_path)
    merged = bgp.merge([bgp.sketch(rows(3), "y", missing="drop", **OPTIONS), sketch])
    for each in (sketch, pathless, merged):
        assert each.append(second, "y").n_dropped == 20
    assert sketch.append(second, csv_options={"separator": ","}).n_dropped == 20
    assert sketch.append(second, csv_options={"na_values": []}).n_dropped == 10
    for fit in (sketch.solve(), bgp.lstsq(first, "y", **MARKED)):
        assert np.isnan(fit.predict(second)).sum() == 10
        assert not np.isnan(fit.predict(second, csv_options={"na_values": None})).any()


def test_options_given_later_stay_too(tmp_path):
    sketch = lake_of(tmp_path, "csv", 1)
    told = sketch.update(missing="drop", csv_options=MARKED["csv_options"])
    appended = sketch.append(
        marked(tmp_path / "2.csv", 2), missing="drop", csv_options=MARKED["csv_options"]
    )
    marked(tmp_path / "lake/3.csv", 3)
    assert reopened(told, tmp_path).update().n_dropped == 10
    assert told.append(tmp_path / "2.csv").n_dropped == 10
    assert appended.update(missing="drop").n_dropped == 20


def test_the_layout_of_earlier_files_yields_to_a_file_that_contradicts_it(tmp_path):
    def report(name, frame):
        body = frame.to_csv(index=False, sep=";", decimal=",")
        (tmp_path / name).write_text(f"Report;final\nBy;us\n{body}Source;ours\n", "utf-16-le")
        return tmp_path / name

    layout = {"separator": ";", "decimal": ",", "skip_rows": 2, "skip_footer": 1}
    fit = bgp.lstsq(report("1.csv", rows(1)), "y", csv_options=layout | {"encoding": "utf-16-le"})
    expected = rows(2).x * fit.coef[0]
    np.testing.assert_allclose(fit.predict(report("2.csv", rows(2))), expected)
    with pytest.warns(bgp.BGPWarning, match="last rows were kept"):
        np.testing.assert_allclose(fit.predict(write(tmp_path / "3.csv", rows(2))), expected)


def test_absent_chunks_stays_unless_it_is_stated_again(tmp_path):
    values = rows(1).to_numpy()
    sketch = bgp.sketch(save(tmp_path / "1", values), "x1", absent_chunks="fill", **OPTIONS)
    sparse = save(tmp_path / "2", np.r_[rows(2).to_numpy(), np.zeros((100, 2))], chunks=(100, 2))
    assert sketch.append(sparse).n_rows == 300
    with pytest.warns(bgp.BGPWarning, match="absent"):
        sketch.append(sparse, absent_chunks="warn")
