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
    assert "comma-separated file" in run("consumption_capm.py", tmp_path / "other.csv").stderr
