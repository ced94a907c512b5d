"""Jobs, through the service and the TLS cluster of deploy/compose.yaml."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from bgp_dask.report.html import report_page

from ..helpers.clusters import leftovers, our_tasks, workers_held
from ..helpers.inputs import save
from ..helpers.processes import wait_until
from ..helpers.service import NAMES, assert_same_fit, library_fit, table


def test_the_flights_fit_over_tls_is_the_librarys(service, cluster, flights_store):
    assert all(address.startswith("tls://") for address in cluster.nthreads())
    response = service.post(source="flights.zarr", target="arr_delay", seed=11)
    assert response.status_code == 202
    assert response.headers["location"] == f"/v1/jobs/{response.json()['id']}"
    result = service.result(response.json()["id"])
    assert not result["plan"]["exact"]
    assert_same_fit(result, library_fit(flights_store, "arr_delay", seed=11))


@pytest.mark.parametrize(
    "options",
    [
        {"intercept": False, "features": ["c", 0], "method": "streaming", "eps": 0.5, "delta": 0.1},
        {"target": ["y", "a"], "sketch_rows": 256, "pool_size": 64, "absent_chunks": "raise"},
        {"accuracy": "full", "cov": "HC1", "missing": "drop"},
        {"method": "progressive", "accuracy": "statistical"},
        {"ridge": 5000, "weights": "weights.zarr"},
        {"rule": "theorem", "constants": [0.01, 0.4], "sketch_rows": 128},
    ],
)
def test_options_mean_what_they_do_in_the_library(service, lake, options, monkeypatch):
    monkeypatch.chdir(lake)
    result = service.result(service.submit(seed=3, **options))
    assert_same_fit(result, library_fit(lake / "small.zarr", seed=3, **options))


def test_a_table_and_its_options(service, lake):
    rows = [f"{n % 3};{a:.3f};{y:.3f}" for n, (a, _, _, y) in enumerate(table(200))]
    (lake / "t.csv").write_text("\n".join(["shop;a;y", "1;?;2", *rows]).replace(".", ","))
    options = {
        "categorical": ["shop"],
        "missing": "drop",
        "csv_options": {"decimal": ",", "na_values": ["?"]},
        "seed": 1,
    }
    result = service.result(service.submit(source="t.csv", **options))
    assert (len(result["coef"]), result["n_dropped"]) == (3, 1)
    assert_same_fit(result, library_fit(lake / "t.csv", **options))


def test_a_finished_fit_has_the_report_page(service):
    done, failed = service.submit(accuracy="full"), service.submit(features=["nothing"])
    expected = report_page(service.result(done))
    page = service.http.get(f"/v1/jobs/{done}/report")
    assert (page.text, page.headers["content-type"]) == (expected, "text/html; charset=utf-8")
    assert service.ended(failed)["state"] == "failed"
    assert service.http.get(f"/v1/jobs/{failed}/report").status_code == 409
    assert service.http.get("/v1/jobs/unknown/report").status_code == 404


def test_a_drawn_seed_is_on_record(service, lake):
    job = service.ended(service.submit())
    assert_same_fit(job["result"], library_fit(lake / "small.zarr", seed=job["request"]["seed"]))
    assert job["created_at"] <= job["started_at"] <= job["finished_at"]
    assert (job["attempts"], job["error"], job["progress"], job["warnings"]) == (1, None, None, [])


def test_a_target_is_a_column_first_and_else_a_path_in_the_first_root(service, lake):
    other = table(10_000, seed=1)[:, 3]
    save(lake / "c", other)
    save(lake / "other", other)
    for target, meant in [("c", "c"), ("./c", other), ("other", other), (str(lake / "c"), other)]:
        result = service.result(service.submit(target=target, seed=1))
        assert_same_fit(result, library_fit(lake / "small.zarr", meant, seed=1))


def test_a_column_may_look_like_a_path(service, lake):
    store = save(lake / "odd.zarr", table(100), ["a", "b", "c", "speed: km/h [é]"])
    result = service.result(service.submit(source="odd.zarr", target="speed: km/h [é]", seed=1))
    assert_same_fit(result, library_fit(store, "speed: km/h [é]", seed=1))


def test_names_that_are_not_unicode(service, folder):
    store = save(folder / "store", table(100), ["a\ud800", "b", "c", "y"])
    assert service.result(service.submit(source=store))["feature_names"] == ["a?", "b", "c"]
    (folder / "caf\udce9.npy").write_text("damaged")
    assert "caf?.npy" in service.refusal(source=f"{folder.name}/*.npy")
    assert service.http.get("/v1/jobs").status_code == 200


def test_errors_and_warnings_stay_with_their_own_jobs(service, lake):
    values = table(10_000)
    values[:, 1] = values[:, 0]
    save(lake / "collinear.zarr", values, NAMES)
    values[7000, 2] = np.nan
    save(lake / "holed.zarr", values, NAMES)
    ids = [service.submit(source=f"{name}.zarr") for name in ("collinear", "holed", "small")]
    warned, failed, plain = map(service.ended, ids)
    assert ["collinear" in text for text in warned["warnings"]] == [True]
    assert warned["result"]["sketch_error"][:2] == [None, None]
    assert (failed["state"], failed["attempts"], failed["result"]) == ("failed", 1, None)
    assert "7,000" in failed["error"] or "7000" in failed["error"]
    assert (plain["state"], plain["warnings"]) == ("succeeded", [])


def test_a_retried_submission_makes_one_job(service):
    with ThreadPoolExecutor(8) as pool:
        ids = set(pool.map(lambda _: service.submit(key="retried"), range(16)))
    (id,) = ids
    seed = service.result(id)["seed"]
    assert service.post(key="retried").json()["result"]["seed"] == seed
    different = service.post(key="retried", eps=0.5)
    assert different.status_code == 409
    assert id in different.json()["detail"]


def test_cancelling_stops_the_work_on_the_cluster(service, cluster, machine):
    def tasks_run():
        return sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values())

    wait_until(lambda: not our_tasks(cluster))
    before = tasks_run()
    with workers_held(cluster):
        ids = [service.submit(source="tall.zarr", intercept=False) for _ in range(3)]
        for id in ids[:2]:
            service.wait_for_tasks(id)
        wait_until(lambda: our_tasks(cluster))
        assert leftovers(machine.folder)
        assert service.job(ids[2])["state"] == "queued"  # two run at once
        for id in reversed(ids):
            assert service.http.post(f"/v1/jobs/{id}/cancel").json()["state"] == "cancelled"
        wait_until(lambda: not our_tasks(cluster) and not leftovers(machine.folder))
    assert tasks_run() - before == sum(cluster.nthreads().values())  # only the holds ever ran
    after = service.submit()
    service.result(after)
    assert [(job["state"], job["attempts"]) for job in map(service.job, ids)] == [
        ("cancelled", 1),
        ("cancelled", 1),
        ("cancelled", 0),
    ]
    assert service.http.post(f"/v1/jobs/{ids[0]}/cancel").status_code == 200
    assert service.http.post(f"/v1/jobs/{after}/cancel").status_code == 409
    assert service.http.post("/v1/jobs/unknown/cancel").status_code == 404


def test_listing_goes_page_by_page(service):
    def page(**query):
        return service.http.get("/v1/jobs", params=query).json()

    ids = [service.submit(target=target) for target in ("y", "nowhere", "y")]
    for id in ids:
        service.ended(id)
    first = page(limit=2)
    assert [job["id"] for job in first["jobs"]] == [ids[2], ids[1]]
    assert page(limit=1, before=first["next"])["jobs"][0]["id"] == ids[0]
    assert page(state="failed")["jobs"][0]["id"] == ids[1]
    assert page(limit=1000)["next"] is None


def test_a_plan_is_the_one_that_the_fit_follows(service):
    request = {"source": "tall.zarr", "target": "y", "eps": 0.2}
    answer = service.http.post("/v1/plan", json=request).json()
    assert answer == {"result": service.result(service.submit(**request))["plan"], "warnings": []}
    misspelt = service.http.post("/v1/plan", json=request | {"features": ["aa"]})
    assert misspelt.status_code == 422
    assert "Did you mean 'a'?" in misspelt.json()["detail"]


def test_metrics_count_jobs_and_responses(service):
    def figure(name, **labels):
        families = text_string_to_metric_families(service.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(s.value for s in samples if (s.name, s.labels) == (f"bgp_dask_{name}", labels))

    succeeded, refused = (
        figure("jobs", state="succeeded"),
        figure("http_responses_total", status="404"),
    )
    timed = figure("attempt_seconds_count", kind="fit", state="succeeded")
    service.result(service.submit())
    service.http.get("/v1/jobs/unknown")
    assert figure("jobs", state="succeeded") == succeeded + 1
    assert figure("http_responses_total", status="404") == refused + 1
    assert figure("scheduler_up") == 1
    wait_until(lambda: figure("workers") == 2)
    wait_until(lambda: figure("attempt_seconds_count", kind="fit", state="succeeded") > timed)
