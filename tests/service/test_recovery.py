"""Jobs outlive the service, its children and its scheduler."""

import contextlib
import signal

import psutil

from ..helpers.clusters import leftovers, our_tasks, workers_held
from ..helpers.deployments import Machine, from_compose, image_default
from ..helpers.processes import is_alive, wait_until
from ..helpers.service import assert_same_fit, job_processes, library_fit


def test_jobs_survive_a_kill_a_stop_and_the_death_of_their_process(
    start_service, cluster, lake, machine
):
    request = {"source": "tall.zarr", "intercept": False}
    service = start_service("--max-running=1")
    done = service.ended(service.submit())
    with workers_held(cluster):
        ids = [service.submit(key=f"job {n}", **request) for n in range(4)]
        service.http.post(f"/v1/jobs/{ids[3]}/cancel")
        seeds = [service.job(id)["request"]["seed"] for id in ids]
        for ending in (signal.SIGKILL, signal.SIGTERM):
            service.wait_for_tasks(ids[0], attempt=1 if ending == signal.SIGKILL else 2)
            children = service.descendants()
            service.popen.send_signal(ending)
            service.popen.wait(60)
            assert "Traceback" not in service.stderr.read_text()
            wait_until(lambda children=children: not any(map(is_alive, children)))
            wait_until(lambda: not our_tasks(cluster))
            assert not leftovers(machine.folder)
            service = start_service("--max-running=1")
        service.wait_for_tasks(ids[0], attempt=2)  # an orderly stop costs no attempt
        (worker,) = job_processes(service)
        worker.kill()
        service.wait_for_tasks(ids[0], attempt=3)
        assert service.submit(key="job 1", **request) == ids[1]
    for id, seed in zip(ids[:3], seeds, strict=False):
        expected = library_fit(lake / "tall.zarr", intercept=False, seed=seed)
        assert_same_fit(service.result(id), expected)
    reasons = ["was killed", "was stopped", "process died"]
    assert all(map(str.__contains__, service.job(ids[0])["warnings"][:3], reasons))
    assert len(service.job(ids[0])["warnings"]) == 3
    assert [service.job(id)["attempts"] for id in ids] == [3, 1, 1, 0]
    assert service.job(ids[3])["state"] == "cancelled"
    assert service.job(done["id"]) == done
    assert len(service.http.get("/v1/jobs").json()["jobs"]) == 5


def test_a_lost_scheduler(lake, certificates, tmp_path):
    machine = Machine(tmp_path, lake, certificates)
    with contextlib.ExitStack() as stack:

        def start(name):
            return stack.enter_context(machine.start(from_compose(name)))

        service, scheduler = start("service"), start("scheduler")
        running = service.submit(seed=1)
        wait_until(lambda: "no workers yet" in str(service.job(running)["warnings"]))
        scheduler.popen.kill()
        service.wait_for_scheduler("unreachable")
        queued = service.submit(seed=1)
        wait_until(lambda: service.job(running)["state"] == "queued")
        assert "the scheduler was lost" in service.job(running)["warnings"][0]
        assert service.job(queued)["progress"]["stage"] == "waiting for the scheduler"
        assert "bgp_dask_scheduler_up 0" in service.http.get("/metrics").text
        plan = service.http.post("/v1/plan", json={"source": "small.zarr", "target": "y"})
        assert plan.status_code == 503

        start("scheduler"), start("worker")
        for id in (running, queued):
            assert_same_fit(service.result(id), library_fit(lake / "small.zarr", seed=1))
        assert [service.job(id)["attempts"] for id in (running, queued)] == [2, 1]


def test_the_images_own_command_and_its_embedded_cluster(lake, certificates, tmp_path):
    """It sets no token, so one is printed."""
    expected = library_fit(lake / "small.zarr", seed=1)
    with Machine(tmp_path, lake, certificates).start(image_default()) as service:
        assert_same_fit(service.result(service.submit(seed=1)), expected)
        (embedded,) = job_processes(service)
        listening = [
            connection.laddr.ip
            for process in service.descendants()
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        ]
        assert set(listening) == {"127.0.0.1"}
        assert "scheduler at tls://127.0.0.1" in service.stderr.read_text()

        processes = service.descendants()
        embedded.kill()
        assert_same_fit(service.result(service.submit(seed=1)), expected)

        processes += service.descendants()
        service.popen.kill()
        wait_until(lambda: not any(map(is_alive, processes)))
