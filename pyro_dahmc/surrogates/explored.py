"""The positions that have been solved at, and what that leaves of the budget."""

import math
from contextlib import suppress

import numpy as np
from scipy.spatial.distance import cdist

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.sampler.mixture import triangular
from pyro_dahmc.solvers.forward import predict
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.surrogates.fitting import Examples
from pyro_dahmc.surrogates.inverse_problem import InverseProblem
from pyro_dahmc.surrogates.laplace import Laplace
from pyro_dahmc.surrogates.network import spread_of
from pyro_dahmc.surrogates.plan import Plan
from pyro_dahmc.surrogates.search import Search, find_modes
from pyro_dahmc.surrogates.solves import Solves
from pyro_dahmc.surrogates.tempering import Level
from pyro_dahmc.surrogates.warp import Warp

MAPPABLE = 6  # up to this many inputs, a surrogate can learn the whole prior


class Explored:
    def __init__(self, problem: InverseProblem, solves: Solves, plan: Plan, rng: np.random.Generator) -> None:
        self.problem, self.solves, self.plan, self.rng = problem, solves, plan, rng
        self.prior = problem.prior_positions()
        self.scale = np.maximum(np.subtract(*np.quantile(self.prior, [0.84, 0.16], axis=0)) / 2, 1e-300)
        parameters = problem.parameters(self.prior)
        self.drives = _driving(problem, self.prior[np.isfinite(parameters).all(1)][:3], self.scale)
        self.size = min(int(self.drives.sum()), parameters.shape[1])
        self.warp = Warp.fitted(parameters) if plan.any_model else None
        self.check_size = 12 + 2 * self.size if self.size <= MAPPABLE else min(16 + 2 * self.size, plan.budget // 8)
        self.positions, self.energies, self.in_posterior = self.prior[:0], np.zeros(0), np.zeros(0, bool)
        self.search: Search | None = None

    @property
    def left(self) -> int:
        return self.plan.budget - self.solves.count

    @property
    def best(self) -> Array:
        return self.positions[self.energies.argmin()]

    def affordable(self, count: int, before_a_check: bool = True) -> int:
        """Rounded up to fill the workers."""
        workers = min(self.solves.workers, max(self.plan.budget // 8, 1))
        return max(min(math.ceil(count / workers) * workers, self.left - before_a_check * self.check_size), 0)

    def solve(self, positions: Array, typical: int = 0) -> Array:
        """The exact energies, infinite where the solver fails. The last ``typical`` are meant as posterior draws."""
        energies = np.full(len(positions), np.inf)
        with suppress(SolverFailure):
            predictions = self.solves.predict(self.problem.parameters(positions))
            for start in range(0, len(positions), 512):
                rows = slice(start, start + 512)
                energies[rows] = self.problem.energies(positions[rows], predictions[rows])
        energies = np.where(np.isfinite(energies), energies, np.inf)
        inside = np.zeros(len(positions), bool)
        if typical:
            inside[-typical:] = energies[-typical:] <= np.quantile(energies[-typical:], 0.5, method="lower")
        self.positions, self.energies = np.vstack([self.positions, positions]), np.r_[self.energies, energies]
        self.in_posterior = np.r_[self.in_posterior, inside]
        return energies

    def solve_in_prior(self, count: int) -> None:
        """Half are plain draws, and the others fill the gaps between them."""
        count = max(self.affordable(count), 2)
        plain = np.vstack([np.median(self.prior, axis=0), self.prior[len(self.positions) :][: count // 2]])
        self.solve(
            np.vstack([plain, self._remotest(self.prior[: 8 * count], plain, np.diag(self.scale), count - len(plain))])
        )

    def least_known(self, level: Level, count: int) -> Array:
        return self._remotest(level.positions, self.positions, level.mixture.typical_root(), count)

    def _remotest(self, candidates: Array, known: Array, root: Array, count: int) -> Array:
        """The candidates that lie farthest from ``known`` and from each other, as the solver sees them."""
        candidates, root = candidates[-1000:], triangular(root[self.drives])
        white, others = (np.linalg.solve(root, part[:, self.drives].T).T for part in (candidates, known[-2000:]))
        distances, chosen = cdist(white, others).min(1, initial=1e300), []
        for _ in range(min(count, len(candidates))):
            chosen.append(distances.argmax())
            distances = np.minimum(distances, np.linalg.norm(white - white[chosen[-1]], axis=1))
        return candidates[chosen]

    def plain_draws(self, level: Level, count: int) -> Array:
        return level.positions[self.rng.choice(len(level.positions), count, replace=count > len(level.positions))]

    def find_modes(self) -> list[Laplace]:
        """From the best solves that lie apart, each followed by its mirror image, which undoes any symmetry."""
        order = np.argsort(self.energies)[: max(np.isfinite(self.energies).sum(), 1)]
        white, chosen = (self.positions / self.scale)[:, self.drives], [order[0]]
        for index in order:
            if np.linalg.norm(white[chosen] - white[index], axis=1).min() > 0.5 * math.sqrt(self.size):
                chosen.append(index)
        best, centre = self.positions[chosen[:10]], np.median(self.prior, axis=0)
        starts = np.stack([best, np.where(self.drives, 2 * centre - best, best)], axis=1).reshape(-1, len(centre))
        starts = starts[np.sort(np.unique(starts, axis=0, return_index=True)[1])]
        limit = self.solves.count + min(self.left // 2, 1500 + 50 * self.size)
        self.search = find_modes(self.problem, self.solves, starts, self.scale, self.drives, limit)
        self.solve(np.array([mode.mean for mode in self.search.modes]))
        return self.search.modes

    def inputs(self, parameters: Array) -> Array:
        return predict(self.warp, parameters) if self.warp else parameters

    def spread(self, positions: Array) -> Array:
        """A root of the covariance of the network's inputs at ``positions``."""
        return spread_of(self.inputs(self.problem.parameters(positions)), self.size)

    def predictions(self, positions: Array) -> Array:
        """At positions that have been solved at."""
        return self.solves.predict(self.problem.parameters(positions))

    def noise(self) -> Array:
        return self.problem.output_scale(self.best, self.predictions(self.best[None])[0])

    def examples(self, radius: float) -> Examples:
        """Every solve, with a tolerance that grows once its predictions are ``radius`` noise sds from any good fit."""
        (parameters, outputs, shares), noise, dimension = self.solves.successes(), self.noise(), len(self.scale)
        require(
            len(shares) >= 4, f"The solver worked for {len(shares)} of {self.solves.count} solves, too few to train on."
        )
        good = (self.energies < self.energies.min() + dimension / 2 + 3 * math.sqrt(dimension)) | self.in_posterior
        fits = self.predictions(
            self.positions[good & np.isfinite(self.energies)][-min(200, 8 + 30_000 // len(noise)) :]
        )
        misfits = np.nanmin(cdist(np.clip(outputs / noise, -1e100, 1e100), fits / noise), axis=1)
        return Examples(self.inputs(parameters), outputs, np.maximum(misfits / radius, 1.0), noise, shares)


def _driving(problem: InverseProblem, positions: Array, scale: Array) -> Array:
    """Which coordinates reach the solver. The others, such as a noise level, cost no solve to move."""
    moved = [problem.parameters(np.vstack([position, position + np.diag(0.1 * scale)])) for position in positions]
    drives = np.any([(np.abs(rows[1:] - rows[0]) > 1e-12 * np.abs(rows[0])).any(1) for rows in moved], axis=0)
    require(drives.any(), "The solver's arguments do not depend on any latent site.")
    return drives
