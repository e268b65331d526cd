"""Chains through time: each step is a transition, with warm-up around it at first."""

import math
from dataclasses import replace

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.adaptation import Timetable
from pyro_dahmc.sampler.exact_stage import exact_energies
from pyro_dahmc.sampler.lookahead import Lookahead
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.pool import Pool, found_pool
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
        self.timetable = Timetable(warmup_steps, options.pooled)
        self.warmup = Warmup(target, options, self.timetable, seed)
        self.pool: Pool | None = None
        self.transition = Transition(self.warmup.surrogate(), target.exact, options, Tuning(options.step_size, metric))
        self.state = self.transition.state_at(positions)
        self.extra_solves = np.zeros(len(positions), int)  # those that belong to no transition
        self.lookahead = Lookahead(options.lookahead)
        #: False while the state is being changed: an interruption then must not be saved.
        self.consistent = True

    def move_to(self, positions: Array) -> None:
        self.transition = replace(self.transition, surrogate=self.warmup.surrogate())
        self._evaluate_again(positions)

    def _evaluate_again(self, positions: Array) -> None:
        self.state = self.transition.state_at(positions)
        self.extra_solves += self.lookahead.set_back()
        if self.pool:
            self.pool.members = self.transition.state_at(self.pool.members.position).point

    def step(self) -> Array:
        """Make one transition of every chain, and return its records."""
        timetable, tuning = self.timetable, self.time < self.timetable.tuned
        with np.errstate(all="ignore"):
            # Without a second stage, nothing else would correct a trace that no longer is the model.
            if self.target.exact is None and not self.transition.surrogate.still_gives(self.state.point):
                self._evaluate_again(self.state.point.position)
            if self.time == 0 and tuning:
                self.transition = self.warmup.begin(self.transition, self.state)
            if self.options.pooled and not tuning and self.pool is None:
                self.transition, self.pool = self._found_pool()
            solving = timetable.tuned if self.options.pooled and not self.options.error_model else timetable.settled
            if self.target.exact is not None and self.time >= solving:
                self._anchor(self.target.exact, insist=self.time >= timetable.end)
            state, info = self._move(tuning)
            self.state, self.time = state, self.time + 1
            if tuning:
                self.transition, self.state = self.warmup.adapt(self.transition, state, info, self.time)
            if self.time == max(timetable.tuned, 1):
                self.transition = self.warmup.end(self.transition)
        self.consistent = True
        return info.records

    def _found_pool(self) -> tuple[Transition, Pool]:
        pilot, positions = self.target.pilot, self.state.point.position
        starts, mixture = (pilot.positions, pilot.mixture) if pilot else (positions, None)
        return found_pool(self.transition, starts, mixture, len(positions), np.random.default_rng((self.seed, 0, 0, 2)))

    def _rng(self, time: int, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng((self.seed, time, stream))

    def _move(self, tuning: bool, stream: int = 0) -> tuple[State, Info]:
        """Nothing changes until the solves have returned."""
        transition, before, pool = self.transition, self.state, self.pool
        staged = before.exact_energy is not None and pool is None
        if staged and not tuning:
            proposed = self.lookahead.next(transition, before, self.time, self._rng)
        elif pool is None:
            proposed = transition.first_stage(before, self._rng(self.time, stream))
        elif transition.skips_surrogate(before, rng := self._rng(self.time, stream)):
            proposed = transition.without_first_stage(before, rng)
        else:
            proposed = pool.offer(transition, self.seed, rng)
        state, info = transition.finish(before, proposed)
        self.consistent = False
        if pool and proposed.from_pool:
            pool.take_back(before, info)
        if staged:
            self.extra_solves += self.lookahead.follow(proposed, info.records)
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
            attempt += 1
            self.state, info = self._move(True, 1 + attempt)
            self.extra_solves += info.records["exact_solve"]
