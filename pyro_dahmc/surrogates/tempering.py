"""Drawing from a surrogate's posterior with its likelihood at powers up to 1, which shows where to solve next."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.mixture import Mixture, fit_mixture, jump, triangular
from pyro_dahmc.sampler.potential import Point, Potential
from pyro_dahmc.sampler.proposals import hamiltonian_move
from pyro_dahmc.support.arrays import Array

_ESS_SHARE = 0.4  # kept from one power to the next
_MOST_LEVELS = 50


class Level(NamedTuple):
    power: float
    positions: Array
    mixture: Mixture


class Tempered(Potential):
    def __init__(self, prior: Potential, posterior: Potential, power: float) -> None:
        self.parts = [(weight, part) for weight, part in ((1 - power, prior), (power, posterior)) if weight]
        self.device = posterior.device

    def _sum(self, method: str, positions: Any) -> Any:
        results = [[weight * value for value in getattr(part, method)(positions)] for weight, part in self.parts]
        return tuple(sum(values) for values in zip(*results, strict=True))

    def energy(self, positions: Array) -> Any:
        return sum(weight * part.energy(positions) for weight, part in self.parts)

    def energy_and_gradient(self, positions: Array) -> Any:
        return self._sum("energy_and_gradient", positions)

    def on_device(self, positions: Tensor) -> Any:
        return self._sum("on_device", positions)


def _weights(misfits: Array, rise: float) -> Array:
    weights = np.exp(-rise * (misfits - misfits.min()))
    return weights / weights.sum()


def _next_rise(misfits: Array, most: float) -> float:
    wanted, low, high = _ESS_SHARE * np.isfinite(misfits).sum(), -300.0, math.log(most)
    if 1 / (_weights(misfits, most) ** 2).sum() >= wanted:
        return most
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if 1 / (_weights(misfits, math.exp(middle)) ** 2).sum() >= wanted else (low, middle)
    return math.exp(low)


def _glide(
    potential: Potential,
    positions: Array,
    metric: Metric,
    step: float,
    most: int,
    rng: np.random.Generator,
    start: Point | None = None,
) -> tuple[Point, float]:
    """One HMC move, and the step size for the next."""
    count = min(math.ceil(1.7 / step), most)
    move = hamiltonian_move(
        potential, start or potential.point(positions, True), metric, step * rng.uniform(0.7, 1.1), count, rng
    )
    return move.point, min(step * math.exp(1.2 * (move.probability.mean() - 0.75)), 1.2)


class Annealing:
    """Sequential Monte Carlo from the prior, afresh for each surrogate. It suits a few dimensions."""

    def __init__(self, prior: Potential, positions: Array) -> None:
        self.prior, self.positions = prior, positions
        self.modes: Mixture | None = None  # known ones, which the particles might be too few to find

    def levels(self, posterior: Potential, rng: np.random.Generator) -> list[Level]:
        positions = self.positions if posterior.batched else self.positions[:128]
        levels, power, step, mixture = list[Level](), 0.0, 0.6, None
        while power < 1:
            misfits = posterior.energy(positions) - self.prior.energy(positions)
            misfits = np.where(np.isfinite(misfits), misfits, np.inf)
            require(
                np.isfinite(misfits).any(),
                "The surrogate's predictions have no density. If they must be positive, return their logarithms.",
            )
            rise = 1 - power if len(levels) == _MOST_LEVELS else _next_rise(misfits, 1 - power)
            power = 1.0 if rise == 1 - power else power + rise
            marks = (rng.random() + np.arange(len(positions))) / len(positions)
            positions = positions[
                np.minimum(np.searchsorted(_weights(misfits, rise).cumsum(), marks), len(positions) - 1)
            ]
            potential = Tempered(self.prior, posterior, power)
            for _ in range(1 + 2 * (power == 1)):
                proposal = mixture = fit_mixture(positions, rng, 10, mixture)
                if self.modes is not None:
                    proposal = proposal.blended(self.modes.widened(power**-0.5), 0.2)
                energies = potential.energy(positions)
                for _ in range(2):
                    positions, energies, _ = jump(potential, positions, energies, proposal, rng)
                if posterior.batched:
                    point, step = _glide(potential, positions, Metric(mixture.typical_root()), step, 4, rng)
                    positions = point.position
            assert mixture is not None
            levels.append(Level(power, positions, mixture))
        return levels


class Following:
    """Chains that begin at the modes, and follow the surrogate as it improves. It suits many dimensions."""

    def __init__(self, prior: Potential, modes: Mixture, rng: np.random.Generator, cheap: bool = False) -> None:
        self.prior, self.modes, self.cheap = prior, modes, cheap
        self.chains = {0.4: modes.sample(48, rng), 1.0: modes.sample(192, rng)}
        self.steps = dict.fromkeys(self.chains, 0.3)
        self.metric = Metric(modes.typical_root())

    def levels(self, posterior: Potential, rng: np.random.Generator) -> list[Level]:
        return [self._level(power, posterior, rng) for power in self.chains]

    def _level(self, power: float, posterior: Potential, rng: np.random.Generator) -> Level:
        potential, positions = Tempered(self.prior, posterior, power), self.chains[power]
        positions = positions if posterior.batched else positions[: round(16 * power)]
        modes, history = self.modes.widened(power**-0.5), []
        point = potential.point(positions, True)
        # A chain that an earlier surrogate led astray begins again from one that is doing well.
        energies = np.nan_to_num(point.energy, nan=np.inf)
        lost = ~(energies < np.quantile(energies, 0.5, method="lower") + 10 + 8 * math.sqrt(positions.shape[1]))
        if not lost.all():
            point = potential.point(
                np.where(lost[:, None], positions[rng.choice(np.flatnonzero(~lost), len(lost))], positions), True
            )
        for move in range(60):
            # Short steps show a curved ridge, whose ends take longer to reach.
            if move == 20 and not (self.cheap and power == 1 and self.steps[power] < 0.15):
                break
            if len(modes.weights) > 1:
                point = potential.point(jump(potential, point.position, point.energy, modes, rng)[0], True)
            metric = Metric(self.metric.root / math.sqrt(power))
            point, self.steps[power] = _glide(potential, point.position, metric, self.steps[power], 32, rng, point)
            history.append(point.position)
        self.chains[power], draws = point.position, np.array(history[2 * len(history) // 5 :])
        flat = draws.reshape(-1, draws.shape[-1])
        if power == 1:
            owner = modes.joint(flat).argmax(0)
            means = np.array(
                [flat[owner == k].mean(0) if (owner == k).sum() > 50 else mean for k, mean in enumerate(modes.means)]
            )
            # Chains first, so that the two halves by which the metric judges its noise are independent.
            offsets = (flat - means[owner]).reshape(draws.shape).swapaxes(0, 1)
            self.metric = self.metric.improved(offsets, np.ones((flat.shape[1],) * 2, bool))
            root = triangular(self.metric.root)
            modes = self.modes = modes._replace(means=means, roots=root[None] if len(means) == 1 else modes.roots)
        return Level(power, flat, modes)
