"""Jobs that save a fit, and the `predict` job."""

import numpy as np
import pandas as pd
import pytest

import bgp_dask as bgp
from bgp_dask.service.actions import ACTIONS
from bgp_dask.service.dispatch import WorkItem

from ..helpers.fits import fitted, rows, write_lake
from ..helpers.service import assert_same_fit


def job(**options):
    return {"kind": "predict", "target": None} | options


def test_one_job_saves_and_another_scores(service, folder):
    frame, name = write_lake(rows().query("year < 2009"), folder / "lake"), folder.name
    fitting = {"kind": "regress", "formula": "y ~ x + sector | year", "target": None}
    fitting |= {"source": f"{name}/lake", "save": f"{name}/model.fit"}
    assert_same_fit(service.result(service.submit(**fitting)), bgp.open_fit(folder / "model.fit"))
    assert "already exists" in service.refusal(**fitting)

    scoring = job(fit=f"{name}/model.fit", source=f"{name}/lake", out=f"{name}/out.parquet")
    result = service.result(service.submit(**scoring, keep=["id"]))
    assert (result["out"], result["n_rows"]) == (str(folder / "out.parquet"), len(frame))
    found = pd.read_parquet(result["out"])
    assert found.id.tolist() == frame.id.tolist()
    np.testing.assert_allclose(
        found.prediction, bgp.regress(fitting["formula"], frame).predict(frame)
    )
    assert "already exists" in service.refusal(**scoring)

    request = {
        "source": "small.zarr",
        "target": "y",
        "save": f"{name}/model.fit",
        "overwrite": True,
    }
    assert service.http.post("/v1/plan", json=request).status_code == 200
    assert_same_fit(service.result(service.submit(**request)), bgp.open_fit(folder / "model.fit"))


def test_everything_stays_inside_the_roots(service, folder, secret):
    fitted("dot").save(folder / "model.fit")
    fitted("dot").save(secret / "model.fit", overwrite=True)
    (folder / "link").symlink_to(secret)
    (folder / "dangling.zarr").symlink_to(secret / "new.zarr")
    before, sound = sorted(secret.rglob("*")), {"fit": str(folder / "model.fit"), "out": "o.zarr"}
    for place in (secret, folder / "link", f"../{secret.name}"):
        assert "Name something in" in service.refusal(**job(**sound | {"out": f"{place}/o.zarr"}))
        assert "Name something in" in service.refusal(
            **job(**sound | {"fit": f"{place}/model.fit"})
        )
        assert "Name something in" in service.refusal(save=f"{place}/new.fit")
    assert "root" in service.refusal(**job(**sound | {"out": str(folder / "dangling.zarr")}))
    assert "root" in service.refusal(**job(**sound, source=str(secret / "table.zarr")))
    assert "overlaps" in service.refusal(save="small.zarr/model.fit")
    assert sorted(secret.rglob("*")) == before


@pytest.mark.parametrize("suffix", ["parquet", "zarr"])
def test_an_attempt_that_died_after_writing_is_recognised(suffix, tmp_path):
    def attempt(action, id, repeated, **options):
        return ACTIONS[action](WorkItem(action, {}, None, 0, None, repeated, id), options, {})

    rows().to_parquet(source := str(tmp_path / "rows.parquet"))
    fitting = {"formula": "y ~ x", "source": source, "save": str(tmp_path / "f"), "seed": 1}
    assert attempt("regress", "a", False, **fitting) == attempt("regress", "a", True, **fitting)
    with pytest.raises(ValueError, match="already exists"):
        attempt("regress", "b", True, **fitting, weights="w")
    scoring = {"fit": fitting["save"], "source": source, "out": str(tmp_path / f"out.{suffix}")}
    assert attempt("predict", "c", False, **scoring) == attempt("predict", "c", True, **scoring)
    with pytest.raises(ValueError, match="already exists"):
        attempt("predict", "d", True, **scoring)
