"""Two ways to cover a posterior with solves: everywhere in a small prior, or outwards from the modes in a large one."""

import math
from contextlib import suppress

import numpy as np

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.surrogates.audit import Audit
from pyro_dahmc.surrogates.explored import Explored
from pyro_dahmc.surrogates.fitting import Fit
from pyro_dahmc.surrogates.laplace import Laplace, Place, by_differences, principal_axes
from pyro_dahmc.surrogates.network import input_encoder
from pyro_dahmc.surrogates.search import laplace_mixture
from pyro_dahmc.surrogates.tangent import LinearMap
from pyro_dahmc.surrogates.tempering import Annealing, Following, Level
from pyro_dahmc.surrogates.training import Trainer

_LARGE = 256, 3  # the width and depth for a problem that a small network leaves far from solved


class Everywhere:
    """Anneals from the prior. If the prior is too rugged to map, searches for modes take over that duty."""

    radius = 2.0

    def __init__(self, explored: Explored, trainer: Trainer) -> None:
        self.explored, self.trainer = explored, trainer
        problem, plan, size = explored.problem, explored.plan, explored.size
        explored.solve_in_prior(6 + 8 * size)
        while np.isfinite(explored.energies).sum() < 4 + 2 * size and explored.solves.count < min(plan.budget / 2, 300):
            explored.solve_in_prior(6 + 8 * size)
        require(
            np.isfinite(explored.energies).any(),
            "The model's density is not finite at any draw from the prior. Check the data.",
        )
        centre = np.nanmedian(explored.inputs(problem.parameters(explored.prior)), axis=0)
        value = explored.predictions(explored.best[None])[0]
        flat = LinearMap(centre, value, np.zeros((len(centre), len(value))))
        encoder = principal_axes(explored.spread(explored.prior))[1]
        self.fit = Fit(trainer, flat, encoder, plan.shape or (64, 2), plan.any_model, plan.device)
        self.sampler = Annealing(problem.prior_potential(), explored.prior)

    @property
    def mapping(self) -> bool:
        return self.explored.search is None

    def extend(self, levels: list[Level], verdict: Audit) -> "Everywhere | FromModes":
        """Solve the rest of a round, and return who covers the next. Rounds grow, so that a hard problem needs few."""
        explored, count = self.explored, self.explored.solves.count
        limit = min(explored.plan.budget / 2, max(100 + 50 * explored.size, 6 * explored.solves.workers))
        if self.mapping and count > limit and explored.left > 20 * explored.size + 2 * explored.check_size:
            self.sampler.modes = laplace_mixture(explored.find_modes())
        elif count := explored.affordable(max(count // 4 - explored.check_size, 0)):
            chosen = levels if self.mapping else levels[-3:]
            shares = np.bincount(explored.rng.choice(len(chosen), count), minlength=len(chosen))
            explored.solve(np.vstack([explored.least_known(*pair) for pair in zip(chosen, shares, strict=True)]))
        if explored.search and verdict.rejection > 0.6:  # one network cannot hold both this prior and its posterior
            return FromModes(explored, self.trainer, explored.search.modes)
        return self

    def proposal(self, levels: list[Level]) -> Mixture:
        """Small modes and long tails get more than their share."""
        mixture = levels[-1].mixture
        mixture = mixture._replace(weights=(mixture.weights + 0.5 / len(mixture.weights)) / 1.5)
        for level in levels[-3:-1]:
            mixture = mixture.blended(level.mixture, 0.1)
        return mixture


class FromModes:
    """Begins with the tangent and the Laplace approximation, and follows the surrogate's posterior from there."""

    mapping = False

    def __init__(self, explored: Explored, trainer: Trainer, modes: list[Laplace] | None) -> None:
        self.explored, self.trainer, plan, rng = explored, trainer, explored.plan, explored.rng
        self.radius = 2 + 1.5 * math.sqrt(explored.size)
        if modes is None:
            explored.solve_in_prior(min(10 * explored.size, plan.budget // 12, 100))
            modes = explored.find_modes()
        else:
            explored.solve(modes[0].mean[None])
        count = plan.round_size or max(explored.affordable(min(25 * explored.size, explored.left // 2)), 1)
        # True posteriors are somewhat wider than Laplace's.
        explored.solve(
            np.vstack([mode.sample(math.ceil(count / len(modes)), rng, 1.1) for mode in modes])[:count], count
        )
        centre, value, slope = modes[0].tangent.arrays()
        self.tangent = (
            explored.inputs(centre),
            value,
            slope / explored.warp.slope(centre)[:, None] if explored.warp else slope,
        )
        encoder = self._curved_directions(modes[0]) if plan.round_size else None
        if encoder is None:
            encoder = self._encoder(np.vstack([mode.sample(1000, rng) for mode in modes]))
        shape, cheap = plan.shape or (128, 2), bool(plan.round_size)
        self.fit = Fit(trainer, LinearMap(*self.tangent), encoder, shape, False, plan.device, squares=cheap)
        self.sampler = Following(explored.problem.prior_potential(), laplace_mixture(modes), rng, cheap)

    def _encoder(self, positions: Array) -> Array:
        return input_encoder(self.explored.spread(positions), self.tangent[2] / self.explored.noise(), 0.25)

    def _curved_directions(self, mode: Laplace) -> Array | None:
        """Where solves are cheap, stress the directions in which the Jacobian changes: only those are left to learn."""
        explored, (centre, _, slope), root, changes = self.explored, mode.tangent.arrays(), mode.parameter_root, []
        for _ in range(min(4, (explored.plan.round_size or 0) // (8 * len(centre)))):
            with suppress(SolverFailure):
                elsewhere = Place(centre + root @ explored.rng.standard_normal(root.shape[1]), root)
                changes.append(
                    (by_differences(explored.solves.solve)(elsewhere).tangent.arrays()[2] - slope) / explored.noise()
                )
        return input_encoder(root, np.hstack(changes), 0.5) if changes else None

    def extend(self, levels: list[Level], verdict: Audit) -> "FromModes":
        explored, plan = self.explored, self.explored.plan
        if plan.shape is None and self.fit.shape != _LARGE and verdict.rejection > 0.9 and explored.left > 8000:
            # So far from linear, the tangent is only one more thing for the network to undo.
            flat = LinearMap(*self.tangent[:2], 0 * self.tangent[2])
            self.fit = Fit(self.trainer, flat, self._encoder(levels[-1].positions), _LARGE, False, plan.device)
        if count := explored.affordable(
            plan.round_size or min(max(10 * explored.size, explored.solves.count // 3), 2400)
        ):
            warm = min(count // 4, len(levels[0].positions))
            explored.solve(
                np.vstack([explored.plain_draws(levels[0], warm), explored.plain_draws(levels[-1], count - warm)]),
                count - warm,
            )
        return self

    def proposal(self, levels: list[Level]) -> Mixture:
        return levels[-1].mixture
