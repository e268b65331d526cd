"""When the rounds of training end."""

from pyro_dahmc.training.audit import Audit
from pyro_dahmc.training.plan import Plan
from pyro_dahmc.training.stopping import doubts, finished


def plateau(rejection, spent):
    return [Audit(rejection, 0.3, 0, 0, spent)] * 2


def test_training_ends_when_it_costs_more_than_the_draws_that_it_saves():
    plan = Plan(30_000)
    assert not finished(plateau(0.2, 300), plan) and finished(plateau(0.2, 600), plan)
    assert not list(doubts(plateau(0.2, 600), plan))


def test_it_never_ends_while_the_chain_would_stick():
    history, plan = plateau(0.45, 20_000), Plan(30_000)
    assert not finished(history, plan) and "budget ran out" in next(doubts(history, plan))
