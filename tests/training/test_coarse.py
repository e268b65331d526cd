"""A rougher solver saves fine solves, and never bends the draws."""

import numpy as np
import pytest
from helpers import DECAY_MOMENTS, run, standard_errors_off
from stored_runs import READINGS, Decay, model

from pyro_dahmc import InputError, SurrogateWarning, adaptive_kernel


def euler(rates):
    return rates[0] * (1 + rates[1] / 4) ** (-4.0 * np.arange(5))


def trained(coarse):
    solver = Decay()
    kernel = adaptive_kernel(model, solver, READINGS, coarse=coarse, progress=False)
    assert kernel.training_solves == len(solver.asked)
    return kernel


@pytest.mark.filterwarnings("error::pyro_dahmc.SurrogateWarning")
def test_the_draws_follow_the_fine_solver():
    calls = []
    kernel = trained(lambda rates: calls.append(rates) or euler(rates))
    assert kernel.coarse_solves == len(calls) > 0
    rough = adaptive_kernel(model, euler, READINGS, progress=False)
    ours, wrong = (run(each, READINGS, draws=800).get_samples(group_by_chain=True)["rates"] for each in (kernel, rough))
    assert standard_errors_off(ours, *DECAY_MOMENTS) < 4 < standard_errors_off(wrong, *DECAY_MOMENTS)


@pytest.mark.parametrize(
    "useless", [lambda rates: np.sin(50 * rates.sum() + np.arange(5)), lambda _: np.full(5, np.nan)]
)
def test_a_useless_one_is_reported_and_costs_little(useless):
    with pytest.warns(SurrogateWarning, match="coarse solver was of no use"):
        assert trained(useless).training_solves <= 1.5 * trained(None).training_solves


def test_other_results_are_refused():
    with pytest.raises(InputError, match="coarse solver must give results"):
        trained(lambda rates: euler(rates)[:3])
