"""What only a fresh process can show: the environment, forks, signals and memory."""

import os
import signal
import subprocess
import sys
import textwrap
import time

import pytest

from tiltcore._kernels import simd
from tiltcore.runtime.threads import thread_count

SETUP = """
import numpy as np, tiltcore as tc
def likelihood(rows, draws):
    data = dict(zip("cR", np.random.default_rng(0).lognormal(sigma=0.01, size=(2, rows))))
    model = tc.Model("beta * c(+1)^-alpha * R(+1) = 1", {"beta": 0.99, "alpha": 1})
    base = tc.VAR(["c", "R"], log=True)
    return tc.TiltedLikelihood(model, data, base, integration=tc.MonteCarlo(draws, 0), threads=2)
"""
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env={**os.environ, **environment}, capture_output=True, text=True, timeout=120)


def output_of(script):
    run = python("-c", SETUP + textwrap.dedent(script))
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


def test_demo():
    run = python("-m", "tiltcore", "demo")
    assert (run.returncode, run.stderr) == (0, "")
    assert "1.75889" in run.stdout
    assert "Warning: The tilted estimate" in run.stdout


@pytest.mark.parametrize("name", simd.supported())
def test_the_environment_forces_an_instruction_set(name):
    report = python("-m", "tiltcore", "info", TILTCORE_SIMD=name, OMP_NUM_THREADS="1").stdout
    assert f"vector instructions: {name} " in report
    assert "threads: 1 " in report


def test_an_unknown_instruction_set_is_refused():
    assert "InputError: TILTCORE_SIMD is 'mmx'" in python("-c", "import tiltcore", TILTCORE_SIMD="mmx").stderr


@linux_only
@pytest.mark.skipif(not simd.OPENMP, reason="built without OpenMP")
def test_threads_follow_the_job(monkeypatch):
    monkeypatch.setattr("tiltcore.runtime.threads._container_quota", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert thread_count() == 16
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    assert thread_count() == 8
    monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
    assert (thread_count(), thread_count(6), thread_count(work=100)) == (4, 6, 1)


def test_heavy_libraries_load_only_when_needed():
    assert output_of("import sys; print({'scipy', 'matplotlib'} & set(sys.modules))") == "set()"


@linux_only
def test_a_forked_child_does_not_hang():
    script = """
        import multiprocessing
        moments, fitted = np.random.default_rng(0).normal(size=(8, 20_000, 2)), likelihood(200, 1000)
        def work(_):
            return tc.project(moments, threads=2).kl.sum(), tc.project(moments[0], threads=2).kl, fitted.loglike()
        expected = work(0)
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map_async(work, range(2)).get(60) == [expected] * 2)
    """
    assert output_of(script) == "True"


@linux_only
def test_no_array_of_rows_by_draws_exists():
    script = """
        def peak():
            return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) / 1024
        likelihood(20, 100).loglike_and_score()
        before = peak()
        likelihood(2000, 50_000).loglike_and_score()
        print(peak() - before)
    """
    assert float(output_of(script)) < 100


@linux_only
def test_ctrl_c_stops_a_long_likelihood():
    # Left alone, this would run for several minutes.
    script = SETUP + textwrap.dedent("""
        from tiltcore.estimators.tilting.likelihood.projection import FusedProjector
        project = FusedProjector.project
        FusedProjector.project = lambda *given: print(flush=True) or project(*given)
        likelihood(200_000, 1 << 20)
    """)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=30)[1].decode()
        finally:
            child.kill()
    assert "KeyboardInterrupt" in errors
    assert "run_fused" in errors


def test_the_first_fits_import_little_of_scipy():
    code = """
import sys, warnings, tiltcore as tc
warnings.simplefilter("ignore")
data = tc.datasets.us_macro()
euler = tc.Model("beta * c(+1)**(-alpha) * R(+1) = 1", {"beta": 0.99, "alpha": 1.0})
tc.tilt(euler, data, tc.VAR(["c", "R"], log=True))
tc.gmm(euler, data, instruments=["c", "R"], method="cue")
print({"scipy.special", "scipy.stats", "scipy.optimize", "matplotlib"} & set(sys.modules))
"""
    assert output_of(code) == "set()"
