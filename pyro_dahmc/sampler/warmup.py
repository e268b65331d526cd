"""Warm-up: it watches the transitions from outside, and hands back a better transition."""

import math
from dataclasses import replace

import numpy as np

from pyro_dahmc.sampler.adaptation import StepSizeAdapter, Timetable, bracket_step_size, kept_stable
from pyro_dahmc.sampler.error_model import Bias, CorrectedPotential, fit_bias
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.sampler.target import Target
from pyro_dahmc.sampler.transition import Info, State, Transition
from pyro_dahmc.support.arrays import Array

_CAUTIOUS = 0.95  # a target acceptance that asks for no divergences


class Warmup:
    def __init__(self, target: Target, options: ChainOptions, timetable: Timetable, seed: int) -> None:
        self.target, self.options, self.seed = target, options, seed
        self.timetable = timetable
        self.adapter = StepSizeAdapter(options.target_accept_prob)
        self.bias: Bias | None = None
        self.draws: list[Array] = []
        self.solves: list[Array] = []  # rows of position, then exact energy

    def surrogate(self) -> Potential:
        surrogate = self.target.build_surrogate()
        return surrogate if self.bias is None else CorrectedPotential(surrogate, self.bias)

    def begin(self, transition: Transition, state: State) -> Transition:
        return self._restart_step_size(transition, state, 0) if self.options.adapt_step_size else transition

    def adapt(self, transition: Transition, state: State, info: Info, time: int) -> tuple[Transition, State]:
        """Learn from the transition that ended at ``time``."""
        self.draws.append(state.point.position)
        if self.options.error_model and (verdict := info.verdict) is not None:
            self.solves.append(np.c_[verdict.candidate.position, verdict.exact_energy][verdict.solved])
        # Where the surrogate has no density every step is rejected, whatever its size.
        informative = ~info.records["exact_only"] & np.isfinite(state.point.energy)
        if self.options.adapt_step_size and informative.any():
            probability = float(info.records["acceptance_rate"][informative].mean())
            transition = transition.with_step_size(self.adapter.update(transition.tuning.step_size, probability))
        if self._improve_surrogate(transition.tuning.metric, time):
            transition = replace(transition, surrogate=self.surrogate())
            state = transition.state_at(state.point.position, state.exact_energy)
        if time in self.timetable.windows:
            transition = self._close_window(transition, state, time)
        return transition, state

    def end(self, transition: Transition) -> Transition:
        draws, self.draws, self.solves = self.draws[self.timetable.settled :], [], []
        if not self.adapter.updates:
            return transition
        transition = transition.with_step_size(math.exp(self.adapter.log_average))
        # On a curved ridge the step is held by stability, and warm-up sees too few divergences to learn from them.
        if self.options.target_accept_prob >= _CAUTIOUS and draws:
            return kept_stable(transition, np.concatenate(draws), np.random.default_rng((self.seed, 0, 0, 3)))
        return transition

    def _improve_surrogate(self, metric: Metric, time: int) -> bool:
        timetable, refiner, changed = self.timetable, self.target.refiner, False
        if refiner and time in timetable.refinements:
            refiner.refine(np.concatenate(self.draws[timetable.settled :]), time == max(timetable.refinements))
            changed = True
        if self.solves and time in timetable.bias_fits:
            solves = np.concatenate(self.solves)
            positions, exact = solves[:, :-1].copy(), solves[:, -1]
            self.bias = fit_bias(positions, exact, self.target.build_surrogate().energy(positions), metric)
            changed = True
        return changed

    def _close_window(self, transition: Transition, state: State, time: int) -> Transition:
        draws, tuning = np.stack(self.draws[self.timetable.windows[time] :]), transition.tuning
        adapting = self.options.adapt_mass_matrix
        metric = tuning.metric.improved(draws, self.target.coupled) if adapting else tuning.metric
        transition = replace(transition, tuning=tuning._replace(metric=metric, stretch=metric.widest_scale(draws)))
        restart = adapting and self.options.adapt_step_size
        return self._restart_step_size(transition, state, time) if restart else transition

    def _restart_step_size(self, transition: Transition, state: State, time: int) -> Transition:
        options, rng = self.options, np.random.default_rng((self.seed, time, 1))
        if not np.isfinite(state.point.energy).all():
            return transition

        def acceptance(trial: float) -> float:
            arguments = transition.surrogate, state.point, transition.tuning._replace(step_size=trial), rng
            return float(np.mean([options.proposal.probe(*arguments).probability for _ in range(3)]))

        self.adapter = StepSizeAdapter(options.target_accept_prob)
        step_size = bracket_step_size(
            acceptance, transition.tuning.step_size, options.min_stepsize, options.max_stepsize
        )
        return transition.with_step_size(step_size)
