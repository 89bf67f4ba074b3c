"""Marginal likelihoods are compared only on the same data, also after a file of any age."""

import dataclasses
from pathlib import Path

import pytest
from cases import macro
from scipy import stats

import tiltcore as tc
from tiltcore.runtime import archive

STORED = Path(__file__).parents[1] / "stored" / "version-1" / "dsge.tilt"


def mode(data):
    model = tc.DSGE("c = 0.7 + 0.3 * c(-1) + e", {"s": 0.01}, shocks={"e": "s"})
    return model.fit(data, priors={"s": stats.gamma(2, scale=0.01)})


def other_data():
    return pytest.warns(tc.TiltcoreWarning, match="The data differ")


def test_a_stored_fit_without_the_field_recovers_its_digest():
    assert "data_digest" not in archive.read(STORED)[1]
    assert "data differ" not in str(tc.compare([tc.load(STORED), mode(macro())]))
    with other_data():
        tc.compare([tc.load(STORED), mode(macro()[1:])])


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("old", [False, True])
def test_the_digest_survives_a_file(tmp_path, sampled, old):
    fit = mode(macro())
    result = tc.mcmc(fit, draws=2000, rng=0) if sampled else fit
    path = tmp_path / "result"
    result.save(path)
    kind, content = archive.read(path)
    if old:
        del content["data_digest"]
    else:
        content["facts"] = ()
    archive.write(path, kind, content)

    assert "data differ" not in str(tc.compare([tc.load(path), fit]))
    with other_data():
        tc.compare([tc.load(path), mode(macro()[1:])])


def test_the_wording_of_a_summary_does_not_matter():
    with other_data():
        tc.compare([dataclasses.replace(mode(data), _facts=()) for data in (macro(), macro()[1:])])
