"""The warm-up timetable, and the step size's adaptation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.sampler.transition import Transition
from pyro_dahmc.support.arrays import Array

_TRIAL = 20
_MARGIN = 0.6  # sampling reaches stiffer places than warm-up has seen


class Timetable:
    """When each part of warm-up happens. Times count finished transitions."""

    def __init__(self, warmup_steps: int, pooled: bool = False) -> None:
        self.end = warmup_steps
        # A pool is tuned on the surrogate alone. Only a short trial, for the real chains to settle, costs solves.
        self.tuned = warmup_steps = warmup_steps - min(_TRIAL, math.ceil(warmup_steps / 3)) * pooled
        # Far out in a tail the second stage can reject every move inwards, so chains first settle without it.
        self.settled = int(0.15 * warmup_steps)
        self.last_change = int(0.75 * warmup_steps)
        self.windows: dict[int, int] = {}  # the end of each metric window, and its start
        start, length = self.settled, max(20, warmup_steps // 25)
        while start + length <= self.last_change:
            stop = start + length if start + 3 * length <= self.last_change else self.last_change
            self.windows[stop] = start
            start, length = stop, 2 * length
        long_enough = warmup_steps >= 20
        self.refinements = {int(share * warmup_steps) for share in (0.3, 0.45, 0.65)} if long_enough else set()
        self.bias_fits = {int(share * warmup_steps) for share in (0.3, 0.45, 0.65, 0.75)} if long_enough else set()


@dataclass
class StepSizeAdapter:
    """Robbins-Monro steps on the log step size.

    Unlike dual averaging, this ends at the target rate and not well above it.
    """

    target: float
    updates: int = 0
    log_average: float = 0.0

    def update(self, step_size: float, probability: float) -> float:
        self.updates += 1
        log_step = math.log(step_size) + 1.5 * (probability - self.target) / (self.updates + 3) ** 0.6
        self.log_average += 3 * (log_step - self.log_average) / (self.updates + 2)
        return math.exp(log_step)


def bracket_step_size(acceptance: Callable[[float], float], step_size: float, low: float, high: float) -> float:
    """Double or halve until a single step's acceptance crosses one half; return the safe side."""
    if acceptance(step_size) > 0.5:
        while 2 * step_size <= high and acceptance(2 * step_size) > 0.5:
            step_size *= 2
        return step_size
    while step_size / 2 >= low:
        step_size /= 2
        if acceptance(step_size) > 0.5:
            break
    return step_size


def stable_step_size(potential: Potential, metric: Metric, positions: Array, rng: np.random.Generator) -> float:
    """The longest leapfrog step that is stable at all ``positions``, by power iteration on the Hessian."""
    gradient, bent, nudge = potential.energy_and_gradient(positions)[1], rng.standard_normal(positions.shape), 1e-3
    for _ in range(8):
        direction = bent / np.linalg.norm(bent, axis=1, keepdims=True)
        moved = potential.energy_and_gradient(positions + nudge * metric.colour(direction))[1]
        bent = metric.pull_back(moved - gradient) / nudge
    curvature = np.linalg.norm(bent, axis=1)
    return 2 / math.sqrt(curvature[np.isfinite(curvature)].max(initial=1e-300))


def kept_stable(transition: Transition, positions: Array, rng: np.random.Generator) -> Transition:
    """With its step cut by up to two thirds, so that no chain diverges or sticks at the stiffest ``positions``."""
    if not transition.options.proposal.uses_gradient:
        return transition
    step_size, some = transition.tuning.step_size, positions[:: math.ceil(len(positions) / 512)]
    stable = stable_step_size(transition.surrogate, transition.tuning.metric, some, rng)
    return transition.with_step_size(min(step_size, max(_MARGIN * stable, step_size / 3)))
