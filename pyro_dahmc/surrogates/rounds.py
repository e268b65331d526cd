"""Training in rounds: fit every solve so far, draw from the surrogate's tempered posterior, solve there, repeat.

Each round's first solves are held out, and judge the surrogate. They include probes far beyond its posterior.
"""

import copy

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.sampler.target import Guide
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.surrogates.audit import Audit, audit
from pyro_dahmc.surrogates.coverage import Everywhere, FromModes
from pyro_dahmc.surrogates.explored import MAPPABLE, Explored
from pyro_dahmc.surrogates.inverse_problem import InverseProblem
from pyro_dahmc.surrogates.laplace import Laplace
from pyro_dahmc.surrogates.outcome import Outcome
from pyro_dahmc.surrogates.plan import Plan
from pyro_dahmc.surrogates.solves import Solves
from pyro_dahmc.surrogates.stopping import doubts, finished, good_enough
from pyro_dahmc.surrogates.tempering import Level
from pyro_dahmc.surrogates.training import Trainer
from pyro_dahmc.surrogates.warp import WarpedNetwork

_STEPS = 1200  # of training in one round, at most; or one for every six solves, if that is more


def train_in_rounds(
    problem: InverseProblem, solves: Solves, trainer: Trainer, plan: Plan, modes: list[Laplace] | None = None
) -> Outcome:
    """``modes`` spares the search, and keeps the training near them."""
    with np.errstate(all="ignore"):
        explored = Explored(problem, solves, plan, trainer.rng("rounds"))
        least = 10 * explored.size + 20
        require(
            modes or plan.budget >= least,
            f"A budget of {plan.budget} is too small for {explored.size} parameters: give at least {least}.",
        )
        cover = (
            Everywhere(explored, trainer)
            if not modes and plan.any_model and explored.size <= MAPPABLE
            else FromModes(explored, trainer, modes)
        )
        history: list[tuple[int, Audit]] = []
        while True:
            steps = plan.steps or max(_STEPS, solves.count // 6)
            network = cover.fit.update(explored.examples(cover.radius), steps, plan.goal if plan.exact else 0.02)
            surrogate = (
                WarpedNetwork(copy.deepcopy(explored.warp).to(plan.device), network) if explored.warp else network
            )
            potential = problem.surrogate_potential(surrogate, explored.best)
            levels = cover.sampler.levels(potential, explored.rng)
            verdict = _check(explored, levels, potential, cover.mapping)
            history.append((solves.count, verdict))
            if finished(history, plan) or explored.left < explored.check_size:
                break
            cover = cover.extend(levels, verdict)
        positions = explored.rng.permutation(levels[-1].positions)[:512]
        energies = potential.energy(positions)
    guide = Guide(positions[np.isfinite(energies)], energies[np.isfinite(energies)], cover.proposal(levels))
    covariance = Metric(levels[-1].mixture.typical_root()).covariance
    said = tuple(doubts(history, plan, explored.search))
    return Outcome(surrogate, guide, explored.best, covariance, solves.count, verdict.hellinger, said)


def _check(explored: Explored, levels: list[Level], potential: Potential, mapping: bool) -> Audit:
    """Solve at each level's least known places, and at plain draws from the surrogate's posterior."""
    top, count = levels[-1], explored.affordable(explored.check_size, before_a_check=False)
    warmer = [level for level in levels[:-1] if mapping or level.power > 0.03]
    edge = float(np.nanquantile(potential.energy(top.positions[-1000:]), 0.99))
    # Where solves are cheap the chains are long, and the second stage soon evens out a factor of e^2.
    slack = 2.0 if explored.plan.round_size else 0.7
    columns: list[tuple[Array, ...]] = []

    def judge(probes: list[tuple[Level, int]], plain: int) -> Audit:
        groups = [(level.power, False, explored.least_known(level, share)) for level, share in probes]
        groups.append((1.0, True, explored.plain_draws(top, plain)))
        powers, random = (
            np.repeat([group[k] for group in groups], [len(group[2]) for group in groups]) for k in (0, 1)
        )
        positions = np.vstack([group[2] for group in groups])
        exact, approximate = explored.solve(positions), potential.energy(positions)
        explored.in_posterior[-len(exact) :] = (powers == 1) & (exact < approximate + 3)
        columns.append((powers, random, exact, approximate))
        powers, random, exact, approximate = map(np.concatenate, zip(*columns, strict=True))
        verdict = audit(powers, random, exact, approximate, edge, slack)
        return verdict if mapping else verdict._replace(unmapped=0)

    probes = [*_shared_out(warmer, count // 3), (top, count // 4)]
    verdict = judge(probes, count - sum(share for _, share in probes))
    # A few probes can all miss a thin tail, so a small posterior that passes is probed again, just beyond its edge.
    more = explored.affordable(count, before_a_check=False)
    if more and explored.size <= MAPPABLE and not explored.plan.round_size and good_enough(verdict, explored.plan):
        verdict = judge(_shared_out([level for level in warmer if level.power > 0.02][-3:] or [top], more), 0)
    more = explored.affordable(count, before_a_check=False)
    if more and not explored.plan.exact and good_enough(verdict, explored.plan):
        verdict = judge([], more)  # a distance that will be reported needs more draws
    return verdict


def _shared_out(levels: list[Level], count: int) -> list[tuple[Level, int]]:
    chosen = np.linspace(0, len(levels) - 1, min(len(levels), count)).round().astype(int)
    return [(levels[index], count // len(chosen)) for index in chosen]
