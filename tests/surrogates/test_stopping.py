"""When the rounds of training end."""

from pyro_dahmc.surrogates.audit import Audit
from pyro_dahmc.surrogates.plan import Plan
from pyro_dahmc.surrogates.stopping import doubts, finished


def plateau(rejection):
    return [(2000 * count, Audit(rejection, 0.3, 0, 0, 0)) for count in range(1, 5)]


def test_a_plateau_ends_training_only_if_the_chain_will_not_stick():
    plan = Plan(30_000)
    assert finished(plateau(0.3), plan) and not list(doubts(plateau(0.3), plan, None))
    assert not finished(plateau(0.45), plan) and "budget ran out" in next(doubts(plateau(0.45), plan, None))
