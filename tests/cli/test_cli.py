import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys

import dask
import formulaic
import numpy as np
import pandas as pd
import psutil
import pytest
import zarr
from scipy import stats

import bgp_dask as bgp
from bgp_dask.cli import flights
from bgp_dask.report.comparison import describe_comparison

from ..helpers.clusters import leftovers
from ..helpers.inputs import save
from ..helpers.oracles import TEST_LEVEL, lapack_qr
from ..helpers.processes import bgp_dask, bgp_dask_afresh, is_alive, wait_until
from ..helpers.sizes import blocks_of

NAMES = [*"abcdefghij", "k, or so", "y"]


@pytest.fixture(scope="module")
def store(problem, tmp_path_factory):
    return save(tmp_path_factory.mktemp("cli") / "table.zarr", np.c_[problem], NAMES)


def output_of(*arguments, run=bgp_dask, **options):
    done = run(*arguments, **options)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_fit_prints_the_summary(store):
    expected = bgp.lstsq(store, "y", intercept=True, seed=3).summary()
    assert (
        output_of("fit", store, "--target", "y", "--seed", 3, run=bgp_dask_afresh)
        == expected + "\n"
    )


def test_flags_mirror_the_keyword_arguments(store, problem, tmp_path):
    target = save(tmp_path / "b.zarr", problem[1])
    flags = "--no-intercept --sketch-rows 64 --pool-size 8 --delta 0.01 --method streaming --seed 3"
    printed = output_of(
        "fit", store, "--target", target, "--features", 'c, "k, or so"', "--json", *flags.split()
    )
    sizes = {"sketch_rows": 64, "pool_size": 8, "delta": 0.01, "method": "streaming"}
    fit = bgp.lstsq(store, target, features=["c", "k, or so"], seed=3, **sizes)
    assert json.loads(printed) == fit.to_dict()


def test_progress_and_warnings_stay_off_stdout(tmp_path, problem):
    A, b = problem
    twins = save(tmp_path / "twins", np.c_[A[:, 0], A[:, 0], b, -b])
    done = bgp_dask("fit", twins, "--target", "x2", "--target", "x3", "--json", "--progress")
    assert json.loads(done.stdout)["sketch_error"] == [[None, None]] * 2
    assert "100%" in done.stderr
    assert "warning: The design has rank 2, not 3" in done.stderr


def test_a_repeated_flag_is_not_dropped_silently(store):
    flags = ["--where", "a > 0", "--where=b > 0", "--cluster", "c", "--cluster", "d"]
    done = bgp_dask("regress", "y ~ a", store, *flags)
    assert done.returncode == 0
    assert done.stderr.startswith("warning: --where was given 2 times, and only the last one")
    assert "--cluster was given" not in done.stderr


def test_plan(store, client):
    by_shape = output_of("plan", "--rows", "2.0011e4", "--columns", 11, "--eps", 0.5, "--json")
    assert json.loads(by_shape) == bgp.plan(20_011, 11, intercept=True, eps=0.5).to_dict()
    address = client.scheduler.address
    by_source = output_of("plan", store, "--target", "y", "--json", "--scheduler", address)
    assert (
        json.loads(by_source) == bgp.lstsq(store, "y", intercept=True, client=client).plan.to_dict()
    )


def test_plan_shows_what_cannot_run(store):
    done = bgp_dask("plan", store, "--rule", "theorem", "--constants", "100,0.1", "--eps", 0.1)
    assert done.returncode == 0
    assert "theorem with C = 100, c0 = 0.1" in done.stdout
    assert done.stderr.startswith("warning: This plan would be refused here")


def test_an_ascii_terminal():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    flags = ["--rows", 99_999, "--columns", 2]
    assert "99,999 rows" in output_of("plan", *flags, run=bgp_dask_afresh, env=environment)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nowhere.zarr --target y", "nothing at nowhere.zarr, given as SOURCE"),
        ("fit STORE STORE --target y", "Put a glob in quotes"),
        ("fit STORE --target y,a", "repeat the flag"),
        ("fit STORE --target why", "--target='why' is neither a column of SOURCE nor a path"),
        ("plan --rows 1.5 --columns 2", "not a count"),
        ("fit STORE --target y --eps 3", "0 < eps <= 1"),
        ("fit STORE --target y --storage-options {secret", "takes a JSON object"),
        ("fit STORE --target y --scheduler nonsense://", "no scheduler address"),
        ("fit STORE --target y --scheduler 127.0.0.1", "no scheduler address"),
        ("plan --rows 10", "--rows and --columns"),
        ("plan --rows 10 --columns 2 --rule theorem --constants 1", "two numbers"),
        ("demo --out STORE", "already exists"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(store, arguments, message):
    done = bgp_dask(*arguments.replace("STORE", store).split())
    assert (done.returncode, done.stdout) == (2, "")
    assert len(done.stderr.splitlines()) == 1
    assert message in done.stderr
    assert "secret" not in done.stderr


def test_no_scheduler_at_the_address(store):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = bgp_dask("fit", store, "--target", "y", "--scheduler", address)
    assert done.returncode == 1
    assert done.stderr.startswith(f"error: No Dask scheduler answered at {address}")


def test_help_loads_nothing_heavy():
    profile = bgp_dask_afresh("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip() for line in profile.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "dask", "numba", "zarr"}


def test_demo(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = bgp_dask_afresh(
        "demo", "--json", "--seed", 1, "--out", tmp_path / "kept", env=environment
    )
    assert done.returncode == 0, done.stderr
    assert os.listdir(tmp_path) == ["kept"]
    fit = json.loads(done.stdout)
    assert (fit["n_rows"], fit["rank"], fit["workers"]) == (327_346, 136, 2)
    assert fit["plan"]["exchange_bytes"] > 0
    assert zarr.open_array(tmp_path / "kept").nchunks > 10

    formula = (
        "arr_delay ~ dep_delay + air_time + distance + hour + carrier + origin + C(month) + dest"
    )
    y, X = formulaic.model_matrix(formula, flights.flights_table().dropna())
    oracle = pd.Series(lapack_qr(X.to_numpy(float), np.ravel(y)), X.columns)
    oracle.index = oracle.index.str.replace(r"(?:C\()?(\w+)\)?\[T\.(\w+)\]", r"\1=\2", regex=True)
    exact = oracle[fit["feature_names"]].to_numpy()
    np.testing.assert_allclose(fit["exact_coef"], exact, rtol=1e-6)
    misses = abs(fit["coef"] - exact) / fit["sketch_error"]
    assert misses.max() < stats.norm.isf(TEST_LEVEL / 2 / len(exact))

    # One flight's dummy is fitted about as well as one flight allows: σ·√(n/m).
    assert fit["single_flight"] == ["dest=LEX"]
    expected_error = fit["residual_norm"] / np.sqrt(fit["plan"]["sketch_rows"])
    assert 0.9 < fit["sketch_error"][fit["feature_names"].index("dest=LEX")] / expected_error < 1.3
    np.testing.assert_allclose(fit["auto"]["coef"], exact, rtol=1e-6)
    table = describe_comparison(fit)
    distance = np.sqrt(np.mean(((fit["coef"] - exact) / fit["auto"]["std_error"]) ** 2))
    assert re.search(rf"^butterfly +1 +[\d.]+ +{distance:.2g}$", table, re.MULTILINE)
    assert re.search(r"^auto \(gram\) +1 +[\d.]+ +[\d.]+e-\d\d$", table, re.MULTILINE)
    assert f"{oracle['dest=LEX']:.5g}" in next(row for row in table.splitlines() if "LEX" in row)


@contextlib.contextmanager
def running(tmp_path, *arguments):
    """The command in a process group of its own, as a shell would start it."""
    (tmp_path / "tmp").mkdir(exist_ok=True)
    process = subprocess.Popen(
        [sys.executable, "-m", "bgp_dask", *map(str, arguments)],
        env=os.environ | {"TMPDIR": str(tmp_path / "tmp")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def long_fit(tmp_path):
    blank = tmp_path / "blank"
    zarr.create_array(blank, shape=(2**22, 64), chunks=(2**10, 64), dtype="f8", fill_value=1)
    return "fit", blank, "--target", "x0"


def exchange_files(tmp_path):
    # Folders come and go during the search. os.walk passes over them, where Path.glob raises.
    return [
        name
        for parent, _, files in os.walk(tmp_path / "tmp")
        if os.path.basename(parent).startswith("bgp-dask-")
        for name in files
        if name.startswith("0-")
    ]


@pytest.mark.parametrize(
    ("moment", "number"),
    [
        ("fit", signal.SIGINT),
        ("fit", signal.SIGTERM),
        ("demo starting workers", signal.SIGINT),
        ("demo exchanging", signal.SIGINT),
    ],
)
def test_ctrl_c_leaves_no_processes_or_files(tmp_path, moment, number):
    with running(tmp_path, *(long_fit(tmp_path) if moment == "fit" else ["demo"])) as process:
        family = psutil.Process(process.pid).children
        wait_until(lambda: len(family()) > 1 if "starting" in moment else exchange_files(tmp_path))
        children = family(recursive=True)
        os.killpg(process.pid, number)
        stdout, stderr = process.communicate()
        assert (process.returncode, stdout) == (128 + number, "")
        assert stderr.endswith("Stopped.\n")
        assert "Traceback" not in stderr
        wait_until(lambda: not any(map(is_alive, children)))
    assert os.listdir(tmp_path / "tmp") == []


def test_ctrl_c_while_the_service_starts_shows_no_traceback(tmp_path):
    flags = ["--root", tmp_path, "--port", 0, "--state", tmp_path / "state"]
    with running(tmp_path, "serve", *flags) as process:
        family = psutil.Process(process.pid).children
        wait_until(lambda: any(child.cpu_times().user > 0.2 for child in family()))
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == 128 + signal.SIGINT


def test_the_next_run_clears_up_after_a_killed_one(tmp_path, problem):
    with running(tmp_path, *long_fit(tmp_path)):
        wait_until(lambda: exchange_files(tmp_path))
    assert leftovers(tmp_path / "tmp")
    with dask.config.set(temporary_directory=str(tmp_path / "tmp")), blocks_of(1024):
        bgp.lstsq(*problem)
    assert not leftovers(tmp_path / "tmp")
