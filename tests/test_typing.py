"""Both mypy and pyright accept every valid line of typing_cases/user.py, and report every marked mistake."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tiltcore as tc

USER = Path(__file__).with_name("typing_cases") / "user.py"
# Type checkers cannot follow the import hook of an editable install, so they are told where the package is.
PACKAGE_PARENT = Path(tc.__file__).parents[1]
# The user's file needs no type from these packages, and reading them takes most of the time.
MYPY_SETTINGS = """
[mypy]
[mypy-scipy.*,matplotlib.*,arviz.*,xarray.*,sqlalchemy.*,pyarrow.*,tqdm.*,joblib.*]
follow_imports = skip
follow_imports_for_stubs = true
"""


def run(folder, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(PACKAGE_PARENT)}
    command = [sys.executable, "-m", *arguments, USER.name]
    finished = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert finished.returncode == 1, finished.stdout + finished.stderr
    return finished.stdout


def mypy_errors(folder):
    (folder / "mypy.ini").write_text(MYPY_SETTINGS)
    output = run(folder, "mypy", "--strict", f"--cache-dir={os.devnull}")
    return {int(line): message for line, message in re.findall(r"^user\.py:(\d+): error: (.*)", output, re.MULTILINE)}


def pyright_errors(folder):
    settings = {"typeCheckingMode": "standard", "extraPaths": [str(PACKAGE_PARENT)]}
    (folder / "pyrightconfig.json").write_text(json.dumps(settings))
    output = run(folder, "basedpyright", "--outputjson", "--pythonpath", sys.executable)
    return {found["range"]["start"]["line"] + 1: found["message"] for found in json.loads(output)["generalDiagnostics"]}


@pytest.mark.parametrize(("checker", "find_errors"), [("mypy", mypy_errors), ("basedpyright", pyright_errors)])
def test_just_the_marked_mistakes_are_reported(checker, find_errors, tmp_path):
    pytest.importorskip(checker)
    shutil.copy(USER, tmp_path)
    lines = dict(enumerate(USER.read_text().splitlines(), 1))
    marked = {number for number, line in lines.items() if line.endswith("  # mistake")}
    errors = find_errors(tmp_path)
    assert {lines[number]: message for number, message in errors.items() if number not in marked} == {}
    assert [lines[number] for number in sorted(marked) if number not in errors] == []
