"""Chains through time: each step is a transition, with warm-up around it at first."""

import math
from dataclasses import replace

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.exact_stage import exact_energies
from pyro_dahmc.sampler.lookahead import Lookahead
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.sampler.proposals import Tuning
from pyro_dahmc.sampler.target import Target
from pyro_dahmc.sampler.transition import Info, State, Transition
from pyro_dahmc.sampler.warmup import Warmup
from pyro_dahmc.support.arrays import Array

_ESCAPES = 200  # transitions that a chain gets to find a point where the solver works


class Chains:
    """Chains that share their tuning. Nothing adapts once warm-up has ended.

    A transition's random numbers depend only on the seed and the time, so a restored run repeats them.
    """

    def __init__(
        self, target: Target, options: ChainOptions, metric: Metric, positions: Array, warmup_steps: int, seed: int
    ) -> None:
        self.target, self.options, self.seed, self.time = target, options, seed, 0
        self.warmup = Warmup(target, options, warmup_steps, seed)
        self.timetable = self.warmup.timetable
        self.transition = Transition(self.warmup.surrogate(), target.exact, options, Tuning(options.step_size, metric))
        self.state = self.transition.state_at(positions)
        self.extra_solves = np.zeros(len(positions), int)  # those that belong to no transition
        self._lookahead = Lookahead(options.lookahead)
        #: False while the state is being changed: an interruption then must not be saved.
        self.consistent = True

    def move_to(self, positions: Array) -> None:
        self.transition = replace(self.transition, surrogate=self.warmup.surrogate())
        self.state = self.transition.state_at(positions)
        self.extra_solves += self._lookahead.discard()

    def step(self) -> Array:
        """Make one transition of every chain, and return its records."""
        warming = self.time < self.timetable.end
        with np.errstate(all="ignore"):
            if self.time == 0 and warming:
                self.transition = self.warmup.begin(self.transition, self.state)
            if self.target.exact is not None and self.time >= self.timetable.settled:
                self._anchor(self.target.exact, insist=not warming)
            state, info = self._move(warming)
            self.consistent = False
            self.state, self.time = state, self.time + 1
            if warming:
                self.transition, self.state = self.warmup.adapt(self.transition, state, info, self.time)
            if self.time == max(self.timetable.end, 1):
                self.transition = self.warmup.end(self.transition)
        self.consistent = True
        return info.records

    def _rng(self, time: int, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng((self.seed, time, stream))

    def _move(self, warming: bool) -> tuple[State, Info]:
        if warming or not self.options.lookahead or self.state.exact_energy is None:
            return self.transition(self.state, self._rng(self.time))
        state, info = self._lookahead.next(self.transition, self.state, self.time, self._rng)
        if (info.records["second_accepted"] != (info.records["first_accepted"] > 0)).any():
            self.extra_solves += self._lookahead.discard()
        return state, info

    def _anchor(self, exact: Potential, insist: bool) -> None:
        """Know the exact energy; and before any draw is kept, leave the points where the solver fails."""
        if self.state.exact_energy is None:
            self.state = State(self.state.point, exact_energies(exact, self.state.point.position))
            self.extra_solves += 1
        attempt = 0
        while insist and self.state.exact_energy is not None and math.isinf(self.state.exact_energy.max()):
            require(
                attempt < _ESCAPES,
                "The exact model gave no finite density at any point that a chain tried. "
                "Check its data for NaN, and give initial_params where the solver works.",
            )
            attempt, self.consistent = attempt + 1, False
            self.state, info = self.transition(self.state, self._rng(self.time, 1 + attempt))
            self.extra_solves += info.records["exact_solve"]
