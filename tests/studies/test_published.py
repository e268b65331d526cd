"""Published problems come out right by default, within their budgets of solves."""

import warnings

import numpy as np
import pytest
from helpers import ROOT

from pyro_dahmc.studies.benchmark.comparison import is_held_out, published_run
from pyro_dahmc.studies.benchmark.problem import LEVELS, judged

PROBLEMS = ROOT.parent / "shared" / "problems"
MOST_SOLVES = {"tracer": 200, "hymod": 250, "soil": 700, "thurber": 600, "star": 1200, "boehm": 1500, "lotka": 800}
MOST_SOLVES |= {"patients": 1500, "kowalik": 600, "pinene": 600, "influenza": 200}


def outcome(name, sampler, seed):
    if not is_held_out(name) and not PROBLEMS.is_dir():
        pytest.skip("the outside data in ../shared/problems are absent")
    return published_run(name, sampler, seed, PROBLEMS, ROOT / "examples")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "influenza")) for n in MOST_SOLVES])
def test_right_by_default(name):
    row = outcome(name, "exact", 0)
    assert not row["wrong"] and row["training_solves"] <= MOST_SOLVES[name]
    assert name == "patients" or (
        row["evidence_error"] < max(0.1, 3 * row["evidence_sd"]) and row["evidence_sd"] < 0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 10))
def test_no_alias_is_taken_silently(seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = outcome("star", "exact", seed)
    assert not row["wrong"] or any("mode" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_longer_step_spares_four_fifths_of_the_solves():
    row = outcome("boehm", "coarse", 0)
    assert not row["wrong"] and row["training_solves"] <= 240


@pytest.mark.parametrize(("shift", "scale", "wrong"), [(0, 1, False), (0.2, 1, True), (0, 1.3, True)])
def test_the_rule_catches_a_shift_and_a_wrong_width(shift, scale, wrong):
    draws = np.random.default_rng(0).standard_normal(20_000)
    reference = {"quantiles": {"x": [np.quantile(draws, LEVELS)]}}
    assert judged({"x": shift + scale * draws[:4000]}, None, 4000, reference)["wrong"] == wrong
