"""The `path` job."""

import bgp_dask as bgp
from bgp_dask.report.html import report_page

from ..helpers.panels import panel, write_files
from ..helpers.penalties import assert_same_path


def job(**options):
    return {"kind": "path", "formula": "y ~ x + log(z) + sector", "target": None} | options


def test_the_job_is_the_function(service, folder):
    source = write_files(panel(), folder)
    options = {"l1_ratio": 0.5, "alphas": [0.01, 1], "folds": 3, "weights": "1 / w"}
    ended = service.ended(service.submit(**job(source=folder.name, **options)))
    seed = ended["request"]["seed"]
    expected = bgp.penalty_path(job()["formula"], source, seed=seed, **options)
    assert_same_path(ended["result"], expected)
    assert service.http.get(f"/v1/jobs/{ended['id']}/report").text == report_page(ended["result"])


def test_refusals(service, secret):
    assert "root" in service.refusal(**job(source=str(secret / "table.zarr")))
    assert "In folds" in service.refusal(**job(formula="y ~ a", folds="part"))
    for options in ({"folds": 1}, {"alphas": [0]}, {"alphas": [1] * 1001}, {"cluster": "a"}):
        assert service.post(**job(**options)).status_code == 422
