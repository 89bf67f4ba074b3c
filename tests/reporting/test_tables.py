import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from cases import euler, fails_base_check, macro

import tiltcore as tc

NAME = "<b>a_1 & 5% $x$ \\input{y} [β]"


@pytest.fixture(scope="module")
def fit():
    data = macro().rename(columns={"c": "c_<&$%>$"})
    model = tc.Model(f"`{NAME}` * `c_<&$%>$`(+1)^-α * R(+1) = 1", {NAME: 0.99, "α": 1})
    with fails_base_check():
        return tc.tilt(model, data, tc.VAR(list(data), log=True), cov=tc.HAC())


def test_text_states_the_defaults(fit):
    text = str(fit.summary())
    for phrase in (NAME, "Bartlett kernel, bandwidth", "(Andrews), centred", "Quadrature(order=", "1959Q3 to 2009Q3"):
        assert phrase in " ".join(text.split())


def test_names_stay_text_in_html(fit):
    page = ElementTree.fromstring(fit.summary()._repr_html_())
    assert NAME in [cell.text for cell in page.iter("th")]
    assert len(list(page.iter("b"))) == 1


def test_names_stay_text_in_latex(fit):
    escaped = r"\textless{}b\textgreater{}a\_1 \& 5\% \$x\$ \textbackslash{}input\{y\} {[}$\beta$] &"
    assert escaped in fit.summary().as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(fit, tmp_path):
    source = rf"\documentclass{{article}}\begin{{document}}{fit.summary().as_latex()}\end{{document}}"
    (tmp_path / "table.tex").write_text(source)
    run = subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_names_stay_text_in_plots(fit, pyplot):
    figure = fit.plot("1980Q1")
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == r"c_<&\$%>\$"


def test_comparison(fit):
    other = tc.gmm(euler(fixed=["beta"]), macro(), instruments=["c", "R"])
    table = tc.compare({NAME: fit, "GMM": other})
    rows = [[cell.text or "" for cell in row] for row in ElementTree.fromstring(table.as_html()).iter("tr")]
    assert rows[0] == ["", NAME, "GMM"]
    assert ["α", "1.75889", ""] in rows
    assert ["", "", "(fixed)"] in rows
    assert ["Observations", "201", "201"] in rows
    assert r"\input{" not in table.as_latex()
    with pytest.raises(tc.InputError, match="must be a fit"):
        tc.compare({"a": 1})
