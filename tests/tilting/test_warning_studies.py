"""How often a tilted fit warns, when it should and when it should not. Run with `-m slow -s` to see the figures."""

import numpy as np
import pandas as pd
import pytest
from cases import EULER, LINE, Z3, euler_economy, linear_iv, log_var
from tilting import designs

import tiltcore as tc

pytestmark = pytest.mark.slow
SAMPLES = 400
PHRASES = {"parted": designs.PARTED, "decisive": designs.DECISIVE, "ignored": designs.IGNORED, "weak": designs.WEAK}


def study(simulate, rows, model, base):
    """The share of samples with each warning, with an error, and whose interval covers the last start value."""
    name, truth = list(model.params.items())[-1]
    outcomes = []
    for seed in range(SAMPLES):
        try:
            fit = designs.quiet_fit(model, simulate(np.random.default_rng(seed), rows), base)
        except tc.TiltcoreError:
            outcomes.append({"raised": True})
            continue
        outcome = {label: designs.warns_that(fit, phrase) for label, phrase in PHRASES.items()}
        outcome["any"] = bool(fit.warnings)
        outcome["unconverged"] = not fit.converged
        outcome["covers"] = abs(fit.params[name] - truth) < 1.96 * fit.bse[name]
        outcomes.append(outcome)
    columns = [*PHRASES, "any", "unconverged", "raised", "covers"]
    rates = pd.DataFrame(outcomes, columns=columns, dtype=float).fillna(0).mean()
    print(f"\n{simulate.__name__}, n = {rows}: {rates.round(4).to_dict()}")
    return rates


def irrelevant_control(rng, rows):
    """The equation conditions on w, which predicts nothing, so a base without it is right."""
    return linear_iv(rng, rows).assign(w=rng.normal(size=rows))


RIGHT_BASES = {
    "Euler": (euler_economy, 200, tc.Model(EULER, {"beta": 0.97, "alpha": 2.0}), log_var()),
    "linear IV": (linear_iv, 200, tc.Model(LINE.equations, {"a": 1, "b": 2}), designs.first_stage(*Z3)),
    "control": (designs.controlled_regression, 500, designs.CONTROLLED, designs.first_stage("z1", "z2", "w")),
    "irrelevant control": (
        irrelevant_control,
        200,
        tc.Model("y = a + b * x + c * w", {"a": 1, "c": 0, "b": 2}),
        designs.first_stage(*Z3),
    ),
}


@pytest.mark.parametrize("design", RIGHT_BASES)
def test_false_alarms_are_rare(design):
    rates = study(*RIGHT_BASES[design])
    assert rates["parted"] <= 0.10
    # The test of ignored columns has a size of 1%, and this is three simulation standard errors more.
    assert rates[["decisive", "ignored", "weak"]].max() <= 0.025
    assert rates["raised"] + rates["unconverged"] <= 0.01


def test_a_wrong_first_stage_is_caught():
    rates = study(designs.heteroskedastic_first_stage, 500, designs.SQUARED, designs.first_stage("z"))
    assert rates["parted"] >= 0.85


def test_an_omitted_control_is_caught():
    rates = study(designs.controlled_regression, 500, designs.CONTROLLED, designs.first_stage("z1", "z2"))
    assert rates["ignored"] >= 0.99


def test_weak_identification_is_caught():
    rates = study(designs.weak_predictor, 400, designs.SUBSTITUTION, tc.VAR(["growth", "r", "z"]))
    assert rates["weak"] + rates["raised"] >= 0.95
