"""One transition of any number of chains: from a state to a proposal, and from that to a state and a record."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyro_dahmc.sampler.exact_stage import Verdict, exact_only_move, second_stage
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.potential import Point, Potential
from pyro_dahmc.sampler.proposals import Tuning
from pyro_dahmc.sampler.statistics import RECORD, record_move, record_verdict
from pyro_dahmc.support.arrays import Array


class State(NamedTuple):
    point: Point
    exact_energy: Array | None = None  # None while there is no second stage


class Info(NamedTuple):
    records: Array
    verdict: Verdict | None


class FirstStage(NamedTuple):
    """A transition as far as the end of its first stage."""

    candidate: Point
    records: Array
    rng: np.random.Generator
    exact_energy: Array | None = None  # of the chains that moved, if they have been solved already
    from_pool: bool = False

    @property
    def moved(self) -> Array:
        return (self.records["first_accepted"] > 0) | self.from_pool


@dataclass(frozen=True)
class Transition:
    surrogate: Potential
    exact: Potential | None
    options: ChainOptions
    tuning: Tuning

    def first_stage(self, state: State, rng: np.random.Generator) -> FirstStage:
        """The first stage: a subchain. Repeating one reversible move a fixed number of times is reversible."""
        options, point, records = self.options, state.point, np.zeros(len(state.point.energy), RECORD)
        records["step_size"] = self.tuning.step_size
        if self.skips_surrogate(state, rng):
            return self.without_first_stage(state, rng)
        for _ in range(options.subchain_length):
            move = options.proposal.move(self.surrogate, point, self.tuning, rng)
            point = move.point
            record_move(records, move, options.subchain_length)
        return FirstStage(point, records, rng)

    def finish(self, state: State, proposed: FirstStage) -> tuple[State, Info]:
        """The second stage: the exact model keeps the candidate, or the chain stays."""
        point, energy = state
        if self.exact is None or energy is None:
            proposed.records["lp"] = -proposed.candidate.energy
            proposed.records["energy"] += proposed.candidate.energy
            return State(proposed.candidate), Info(proposed.records, None)
        if proposed.records["exact_only"][0]:
            verdict = exact_only_move(self.exact, self.surrogate, point, energy, self.tuning.metric, proposed.rng)
        else:
            verdict = second_stage(
                self.exact, point, energy, proposed.candidate, proposed.moved, proposed.rng, proposed.exact_energy
            )
        point = verdict.candidate.where(verdict.accepted, point)
        energy = np.where(verdict.accepted, verdict.exact_energy, energy)
        record_verdict(proposed.records, verdict, energy, point.energy)
        return State(point, energy), Info(proposed.records, verdict)

    def skips_surrogate(self, state: State, rng: np.random.Generator) -> bool:
        share = self.options.exact_move_prob
        return bool(share and state.exact_energy is not None and rng.random() < share)

    def without_first_stage(self, state: State, rng: np.random.Generator) -> FirstStage:
        chains, size = state.point.position.shape
        records = np.zeros(chains, RECORD)
        # Its mean stands in for the kinetic energy, so as to draw no random number.
        records["step_size"], records["exact_only"], records["energy"] = self.tuning.step_size, True, size / 2
        return FirstStage(state.point, records, rng)

    def state_at(self, positions: Array, exact_energy: Array | None = None) -> State:
        return State(self.surrogate.point(positions, self.options.proposal.uses_gradient), exact_energy)

    def with_step_size(self, step_size: float) -> "Transition":
        longest = min(self.options.max_stepsize, self.options.proposal.longest_step())
        step_size = max(min(step_size, longest), self.options.min_stepsize)
        return replace(self, tuning=self.tuning._replace(step_size=step_size))
