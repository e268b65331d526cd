"""The two moves that call the exact model. Every kernel shares them."""

from typing import NamedTuple

import numpy as np

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Point, Potential
from pyro_dahmc.sampler.proposals import metropolis
from pyro_dahmc.support.arrays import Array


class Verdict(NamedTuple):
    """The exact model's view of one candidate for each chain."""

    candidate: Point
    exact_energy: Array  # infinite where the solver failed or was not asked
    solved: Array
    probability: Array
    accepted: Array


def exact_energies(exact: Potential, positions: Array) -> Array:
    energies = exact.energy(positions)
    return np.where(np.isfinite(energies), energies, np.inf)


def second_stage(
    exact: Potential,
    current: Point,
    current_exact: Array,
    candidate: Point,
    moved: Array,
    rng: np.random.Generator,
    known: Array | None = None,
) -> Verdict:
    """Correct a surrogate transition, with one batched solve for the chains that ``moved``, unless ``known``.

    The first stage is reversible for the surrogate, so its ratio of proposal densities is the ratio of
    surrogate densities. What remains of the Metropolis-Hastings ratio is the change in the discrepancy.
    """
    energy = np.full(len(moved), np.inf)
    if moved.any():
        energy[moved] = exact_energies(exact, candidate.position[moved]) if known is None else known
    log_ratio = (current_exact - current.energy) - (energy - candidate.energy)
    return Verdict(candidate, energy, moved, *_decide(log_ratio, current_exact, energy, rng))


def exact_only_move(
    exact: Potential, surrogate: Potential, current: Point, current_exact: Array, metric: Metric,
    rng: np.random.Generator,
) -> Verdict:  # fmt: skip
    """A random-walk step on the exact posterior, which can enter mass that the surrogate underrates."""
    chains, size = current.position.shape
    # Scales from half to twice the optimum for a Gaussian, since the missing mass may lie near or far.
    scale = 2.38 / np.sqrt(size) * 2 ** rng.uniform(-1, 1, (chains, 1))
    positions = current.position + scale * metric.colour(rng.standard_normal((chains, size)))
    energy = exact_energies(exact, positions)
    candidate = surrogate.point(positions, with_gradient=current.gradient.size > 0)
    decision = _decide(current_exact - energy, current_exact, energy, rng)
    return Verdict(candidate, energy, np.ones(chains, bool), *decision)


def _decide(log_ratio: Array, current: Array, candidate: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    # A chain that began where the solver fails takes the first point where it works.
    return metropolis(np.where(np.isinf(current) & np.isfinite(candidate), 0.0, log_ratio), rng)
