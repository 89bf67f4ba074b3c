import io
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jobs
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import tiltcore as tc
from tiltcore.runtime.executors import run_batches

pytestmark = pytest.mark.filterwarnings("ignore::tiltcore.TiltcoreWarning")


@pytest.fixture(scope="module")
def serial():
    return jobs.on_executor(None)


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def assert_same(results, expected):
    for name, values in expected.items():
        np.testing.assert_array_equal(results[name], values, err_msg=name)


def test_local_processes(serial):
    assert_same(jobs.on_executor(2), serial)


def test_a_standard_executor(serial):
    before = threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        assert_same(jobs.on_executor(pool), serial)
    assert threadpool_info() == before


def test_dask(serial, client):
    assert_same(jobs.on_executor(client), serial)


def test_a_dask_worker_may_be_killed(client, tmp_path):
    path, victim = tmp_path / "study.tilt", next(iter(client.run(os.getpid).values()))

    def kill_once_under_way():
        for _ in range(3000):
            if path.exists():
                return os.kill(victim, signal.SIGKILL)
            time.sleep(0.01)
        return None

    killer = threading.Thread(target=kill_once_under_way)
    killer.start()
    # Workers cannot import this folder, so the job is defined here and travels by value.
    study = tc.monte_carlo(
        lambda rng: time.sleep(0.03) or {"u": rng.random()}, 200, rng=0, executor=client, checkpoint=path
    )
    killer.join()
    assert victim not in client.run(os.getpid).values()
    assert study.results.equals(tc.monte_carlo(lambda rng: {"u": rng.random()}, 200, rng=0).results)


@pytest.mark.slow
def test_mpi(serial, tmp_path):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("mpiexec is not installed")
    command = [launcher, "-n", "2", sys.executable, "-m", "mpi4py.futures", jobs.__file__, "mpi", tmp_path / "out.npz"]
    subprocess.run(command, check=True, timeout=200)
    with np.load(tmp_path / "out.npz") as results:
        assert_same(results, serial)


def test_workers_use_one_thread():
    def replicate(rng):
        from tiltcore.runtime.threads import thread_count

        return {
            "kernels": thread_count(),
            "blas": max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"),
        }

    with ThreadPoolExecutor(2) as pool:
        for executor in (2, pool):
            assert (tc.monte_carlo(replicate, 4, executor=executor).results == 1).all(axis=None)


def test_small_tasks_are_batched():
    with ThreadPoolExecutor(2) as pool:
        batches = [batch for batch, _ in run_batches(len, np.arange(100_000), pool)]
    assert len(batches) < 200
    np.testing.assert_array_equal(np.sort(np.concatenate(batches)), np.arange(100_000))


def test_work_that_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(tc.InputError, match="cannot be sent"):
        tc.monte_carlo(lambda rng: {"x": lock.locked()}, 4, executor=2)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("tiltcore.runtime.progress._DELAY", 0)
    jobs.study(3)
    assert ("replications" in screen.getvalue()) == terminal
