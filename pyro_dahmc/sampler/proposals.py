"""First stages: transitions that are reversible with respect to the surrogate's posterior."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Point, Potential
from pyro_dahmc.support.arrays import Array

DIVERGENCE = 1000.0  # the energy error past which Stan and Pyro call a trajectory divergent


class Tuning(NamedTuple):
    """What warm-up learns. ``stretch`` lengthens trajectories where the metric leaves a wide direction."""

    step_size: float
    metric: Metric
    stretch: float = 1.0


class Move(NamedTuple):
    """The outcome of one transition, for each chain."""

    point: Point
    probability: Array
    accepted: Array
    diverging: Array
    steps: int | Array
    kinetic: Array  # the energy of the momentum that goes with the point


def metropolis(log_ratio: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Acceptance probabilities and decisions. A non-finite ratio means that one end has no density."""
    probability = np.where(np.isfinite(log_ratio), np.exp(np.minimum(log_ratio, 0.0)), 0.0)
    return probability, rng.random(len(probability)) < probability


def hamiltonian_move(
    potential: Potential, start: Point, metric: Metric, step: float, count: int, rng: np.random.Generator
) -> Move:
    momentum = rng.standard_normal(start.position.shape)
    end, end_momentum = potential.trajectory(start, momentum, metric, step, count)
    error = end.energy - start.energy + 0.5 * (end_momentum**2 - momentum**2).sum(1)
    probability, accepted = metropolis(-error, rng)
    kinetic = 0.5 * (np.where(accepted[:, None], end_momentum, momentum) ** 2).sum(1)
    return Move(end.where(accepted, start), probability, accepted, ~(error < DIVERGENCE), count, kinetic)


class Proposal(ABC):
    uses_gradient: ClassVar[bool] = True

    @abstractmethod
    def move(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move: ...

    def probe(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move:
        """A single step, by which warm-up finds the order of magnitude of the step size."""
        return hamiltonian_move(potential, start, tuning.metric, tuning.step_size, 1, rng)

    def longest_step(self) -> float:
        """The step size past which the transition no longer changes."""
        return math.inf


@dataclass(frozen=True)
class RandomWalkProposal(Proposal):
    uses_gradient = False

    def move(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move:
        white = rng.standard_normal(start.position.shape)
        end = potential.point(start.position + tuning.step_size * tuning.metric.colour(white), with_gradient=False)
        probability, accepted = metropolis(start.energy - end.energy, rng)
        return Move(
            end.where(accepted, start), probability, accepted, np.zeros_like(accepted), 1, 0.5 * (white**2).sum(1)
        )

    probe = move


@dataclass(frozen=True)
class LangevinProposal(Proposal):
    """MALA, which is HMC with one leapfrog step."""

    def move(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move:
        return self.probe(potential, start, tuning, rng)


@dataclass(frozen=True)
class HamiltonianProposal(Proposal):
    """HMC with a random trajectory length, so that no direction can return to where it began.

    The length is drawn without looking at the state, which keeps the move reversible.
    """

    trajectory_length: float | None
    num_steps: int | None
    max_num_steps: int
    jitter: float

    # A little over a quarter period of a whitened Gaussian: near-independent means and variances.
    DEFAULT_LENGTH: ClassVar[float] = 1.9

    def longest_step(self) -> float:
        return (1 + self.jitter) * self.trajectory_length if self.trajectory_length else math.inf

    def plan(self, step_size: float, stretch: float, factor: float = 1.0) -> tuple[float, int]:
        """The step and the number of steps of a trajectory ``factor`` times the mean length."""
        if self.num_steps:
            return step_size * factor, self.num_steps
        # A large stable step shows that the metric understates the posterior's width.
        length = factor * (self.trajectory_length or max(self.DEFAULT_LENGTH * stretch, 1.5 * step_size))
        count = math.ceil(length / step_size)
        if count > self.max_num_steps:
            return step_size * factor / (1 + self.jitter), self.max_num_steps
        return length / count, count

    def move(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move:
        step, count = self.plan(tuning.step_size, tuning.stretch, 1 + self.jitter * (2 * rng.random() - 1))
        return hamiltonian_move(potential, start, tuning.metric, step, count, rng)
