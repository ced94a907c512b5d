"""--save, `info` and `predict`."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bgp_dask as bgp
from bgp_dask.cli.app import app

from ..helpers.fits import fitted, predictions, rows, write_lake
from ..helpers.processes import bgp_dask


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands") / "lake"
    return folder, write_lake(rows().query("year < 2009"), folder)


def here(*arguments):
    """In this process, which is quicker."""
    return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False).stdout


@pytest.mark.filterwarnings("ignore::bgp_dask.BGPWarning")
@pytest.mark.parametrize("kind", ["exact", "absorbed", "poisson", "lasso"])
def test_a_saved_fit_scores_a_lake_in_another_process(kind, lake, tmp_path):
    (folder, frame), out = lake, tmp_path / "scores.parquet"
    fitted(kind).save(tmp_path / "model.fit")
    done = bgp_dask("predict", tmp_path / "model.fit", folder, "--out", out, "--keep", "id,year")
    assert done.returncode == 0, done.stderr
    assert done.stdout == f"Wrote {len(frame)} predictions to {out}, of which 0 are null.\n"
    np.testing.assert_allclose(predictions(out), fitted(kind).predict(frame), 1e-13)
    pd.testing.assert_frame_equal(pd.read_parquet(out)[["id", "year"]], frame[["id", "year"]])


def test_every_command_that_fits_can_save(lake, tmp_path):
    (folder, _), path, sketch = lake, tmp_path / "model.fit", tmp_path / "sketch"
    bgp.sketch(folder, "y", features=["x", "z"], sketch_rows=16, out=sketch)
    for command in (
        ["fit", folder, "--target", "y", "--features", "x,sector"],
        ["regress", "y ~ x | year", folder],
        ["solve", sketch, "--features", "z"],
    ):
        printed = here(*command, "--save", path, "--overwrite")
        assert here("info", path) == printed
        assert json.loads(here("info", path, "--json")) == bgp.open_fit(path).to_dict()
    chosen = json.loads(here("path", "y ~ x + z", folder, "--json", "--save", path, "--overwrite"))
    assert bgp.open_fit(path).coef.tolist() == pytest.approx(chosen["best"]["coef"], 1e-12)
    assert "sketch_rows" in here("info", sketch, "--json")


def test_a_bad_place_is_refused_before_the_work(lake, tmp_path):
    fitted("dot").save(tmp_path / "old.fit")
    for flags, message in [
        (["--save", tmp_path / "old.fit"], "already exists.*overwrite=True"),
        (["--save", lake[0] / "new.fit"], "overlaps the input"),
        (["--overwrite"], "applies to --save"),
    ]:
        with pytest.raises(ValueError, match=message):
            here("regress", "y ~ no_such_column", lake[0], *flags)


def test_nulls_are_reported_as_json(lake, tmp_path):
    (folder, frame), out = lake, tmp_path / "scores.zarr"
    bgp.regress("y ~ x + sector", frame.query("sector != 'farm'")).save(tmp_path / "f")
    with pytest.warns(bgp.BGPWarning, match="null prediction"):
        printed = here("predict", tmp_path / "f", folder, "--out", out, "--json")
    count = (frame.sector == "farm").sum()
    assert json.loads(printed) == {
        "out": str(out),
        "columns": ["prediction"],
        "n_rows": len(frame),
        "n_null": count,
        "null_causes": {"sector has a level that the fit has not seen": count},
    }
