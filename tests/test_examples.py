import os
import runpy
import subprocess
import sys
from pathlib import Path

from cases import outside_file

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments):
    return subprocess.run([sys.executable, EXAMPLES / script, *arguments], capture_output=True, text=True, timeout=200)


def test_consumption_capm():
    finished = run("consumption_capm.py", outside_file("ccapm-long.csv"))
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "alpha 0.113812 4.21885 0.0967381 2.58698 4.12747" in " ".join(finished.stdout.split())
    assert "Wald test of lambda = 1" in finished.stdout


def test_a_wrong_file_is_explained(tmp_path):
    (tmp_path / "other.csv").write_text("a;b\n1;2\n")
    assert "must be a CSV file" in run("consumption_capm.py", tmp_path / "other.csv").stderr


def test_the_slurm_script_under_bash(tmp_path):
    script = (EXAMPLES / "cluster_study.sbatch").read_text()
    assert script in (EXAMPLES.parent / "docs" / "cluster.md").read_text()
    script = script.replace("python examples", f"{sys.executable} {EXAMPLES}").replace("10000", "6")
    for task in "01":
        slurm = {"SLURM_ARRAY_TASK_ID": task, "SLURM_ARRAY_TASK_COUNT": "2", "SLURM_CPUS_PER_TASK": "1"}
        subprocess.run(
            ["bash", "-c", script], cwd=tmp_path, env={**os.environ, **slurm}, check=True, capture_output=True
        )
    merged = run("cluster_study.py", "--out", tmp_path / "results", "--merge").stdout
    assert "6 of 6" in merged
    assert merged == run("cluster_study.py", "--out", tmp_path / "whole", "--reps", "6").stdout


def test_the_dask_job_script_has_one_thread_a_process(monkeypatch):
    from dask_jobqueue.slurm import SLURMJob

    monkeypatch.setattr(
        "dask_jobqueue.SLURMCluster", lambda **options: SLURMJob("tcp://127.0.0.1:1", name="w", **options)
    )
    job = runpy.run_path(str(EXAMPLES / "cluster_study.py"))["slurm_cluster"]()
    assert "--nthreads 1" in job.job_script()
