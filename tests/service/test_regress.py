"""The `regress` job."""

import numpy as np
import pytest

import bgp_dask as bgp
from bgp_dask.report.html import report_page

from ..helpers.inputs import save
from ..helpers.panels import panel, write_files
from ..helpers.service import assert_same_fit, table


def job(formula, **options):
    return {"kind": "regress", "formula": formula, "target": None} | options


def test_the_job_is_the_function(service, folder):
    data = panel()
    data.loc[:2, "z"] = 0
    formula, source = "y ~ x + log(z) * sector | firm + year", write_files(data, folder)
    options = {"where": "year > 2006", "cluster": ["firm"], "weights": "1 / w", "seed": 4}
    ended = service.ended(service.submit(**job(formula, source=folder.name, **options)))
    with pytest.warns(bgp.BGPWarning, match="not finite") as caught:
        assert_same_fit(ended["result"], bgp.regress(formula, source, **options))
    assert ended["warnings"] == [str(caught[0].message)]
    assert service.http.get(f"/v1/jobs/{ended['id']}/report").text == report_page(ended["result"])


def test_a_glm(service, folder):
    source, options = write_files(panel(), folder), {"family": "binomial", "offset": "w", "seed": 1}
    result = service.result(service.submit(**job("union ~ z", source=folder.name, **options)))
    assert_same_fit(result, bgp.regress("union ~ z", source, **options))
    assert result["link"] == "logit"


def test_named_arrays_stay_inside_the_roots(service, folder, secret):
    values = table(10_000)
    arrays = {"X": save(folder / "X.zarr", values[:, :3]), "y": save(folder / "y", values[:, 3])}
    result = service.result(service.submit(**job("y ~ X", source=arrays)))
    expected = np.linalg.lstsq(np.c_[values[:, :3], np.ones(10_000)], values[:, 3])[0]
    np.testing.assert_allclose([*result["coef"], result["intercept"]], expected)
    outside = arrays | {"y": str(secret / "y.zarr")}
    assert "root" in service.refusal(**job("y ~ X", source=outside))
    assert "at character" in service.refusal(**job("y ~ a", weights=str(secret / "y.zarr")))


def test_a_formula_is_never_run(service, folder):
    code = f"open('{folder}/ran', 'w')"
    assert "no function 'open'" in service.refusal(**job(f"y ~ {code}"))
    assert "no function 'open'" in service.refusal(**job("y ~ a", where=code))
    assert not [*folder.iterdir()]
    assert service.post(**job("y ~ a" + " + a" * 50_000)).status_code == 422
