import re
import warnings
from pathlib import Path

import pytest

import tiltcore as tc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)

FAILED_BASE_CHECK = (tc.SpecificationWarning, "The tilted estimate of 'alpha'")
# What each page's examples rightly warn of, and how the message begins. Any other warning fails the test.
EXPECTED_WARNINGS = {
    "README.md": [FAILED_BASE_CHECK],
    "bases.md": [FAILED_BASE_CHECK, (tc.IdentificationWarning, "Identification of 'beta', 'alpha' is weak")],
    "counterfactuals.md": [FAILED_BASE_CHECK, (tc.IdentificationWarning, "Identification of 'beta', 'alpha' is weak")],
    "mcmc.md": [FAILED_BASE_CHECK],
    "results.md": [FAILED_BASE_CHECK],
    "tilting.md": [
        FAILED_BASE_CHECK,
        (tc.SpecificationWarning, "A few rows decide the result: 1980Q4"),
        (tc.SpecificationWarning, "The equations condition on infl"),
    ],
}


@pytest.mark.usefixtures("pyplot")
@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    expected = EXPECTED_WARNINGS.get(page.name, [])
    with warnings.catch_warnings(record=True) as caught:
        for category, beginning in expected:
            warnings.filterwarnings("always", re.escape(beginning), category)
        exec("\n".join(BLOCK.findall(page.read_text())), namespace)
    assert namespace["tc"] is tc
    for _, beginning in expected:
        assert any(str(warning.message).startswith(beginning) for warning in caught), beginning


def test_every_public_name_is_in_the_manual():
    manual = " ".join(page.read_text() for page in PAGES)
    assert [name for name in tc.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []
