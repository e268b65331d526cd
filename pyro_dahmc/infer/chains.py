"""The sampler itself: any number of chains, advanced as one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.infer.adaptation import StepSizeAdapter, Timetable, bracket_step_size
from pyro_dahmc.infer.arrays import Array
from pyro_dahmc.infer.error_model import Bias, CorrectedPotential, fit_bias
from pyro_dahmc.infer.exact_stage import Verdict, exact_energies, exact_only_move, second_stage
from pyro_dahmc.infer.metric import Metric
from pyro_dahmc.infer.potential import Point, Potential
from pyro_dahmc.infer.proposals import Proposal, Tuning
from pyro_dahmc.infer.statistics import RECORD


class Refiner(Protocol):
    """Improves the surrogate during warm-up."""

    def reset(self) -> None:
        """Return to the surrogate that the first chain began with."""

    def refine(self, positions: Array, last: bool) -> None: ...

    def freeze(self) -> None: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class ChainOptions:
    proposal: Proposal
    target_accept_prob: float
    step_size: float = 1.0
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    min_stepsize: float = 1e-10
    max_stepsize: float = 1e10
    subchain_length: int = 1
    error_model: bool = False
    exact_move_prob: float = 0.0

    def __post_init__(self) -> None:
        require(0 < self.target_accept_prob < 1, "target_accept_prob must lie strictly between 0 and 1.")
        require(0 < self.step_size < math.inf, "step_size must be positive and finite.")
        require(0 < self.min_stepsize <= self.max_stepsize, "min_stepsize must be positive and at most max_stepsize.")
        require(self.subchain_length >= 1, "subchain_length must be at least 1.")
        require(0 <= self.exact_move_prob <= 1, "exact_move_prob must lie between 0 and 1.")


@dataclass
class Target:
    """What the chains sample. Without ``exact`` they sample the surrogate's posterior."""

    build_surrogate: Callable[[], Potential]  # called again whenever the surrogate has changed
    exact: Potential | None
    coupled: Array | None
    refiner: Refiner | None


class Chains:
    """Chains that share their tuning. Nothing adapts once warm-up has ended.

    A transition's random numbers depend only on the seed and the time, so a restored run repeats them.
    """

    def __init__(
        self, target: Target, options: ChainOptions, metric: Metric, positions: Array, warmup_steps: int, seed: int
    ) -> None:
        self.target, self.options, self.seed = target, options, seed
        self.timetable = Timetable(warmup_steps)
        self.time = 0
        self.tuning = Tuning(options.step_size, metric)
        self.adapter = StepSizeAdapter(options.target_accept_prob)
        self.bias: Bias | None = None
        self.warmup_draws: list[Array] = []
        self.warmup_solves: list[Array] = []  # rows of position, then exact energy
        self.exact_energy: Array | None = None
        self.extra_solves = 0  # for each chain, those that belong to no transition
        #: False while the state is being changed: an interruption then must not be saved.
        self.consistent = True
        self._rebuild_surrogate(positions)

    def move_to(self, positions: Array) -> None:
        self._rebuild_surrogate(positions)
        self.exact_energy = None

    def step(self) -> Array:
        """Make one transition of every chain, and return its records."""
        rng = np.random.default_rng((self.seed, self.time))
        warming = self.time < self.timetable.end
        with np.errstate(all="ignore"):
            if self.time == 0 and warming and self.options.adapt_step_size:
                self._restart_step_size(rng, self.options.step_size)
            point, verdict, records = self._transition(rng)
            self.consistent = False
            self.point = point
            if verdict is not None and self.exact_energy is not None:
                self.exact_energy = np.where(verdict.accepted, verdict.exact_energy, self.exact_energy)
            energy = point.energy if self.exact_energy is None else self.exact_energy
            records["lp"], records["discrepancy"] = -energy, energy - point.energy
            self.time += 1
            if warming:
                self._adapt(records, verdict, rng)
            if self.time == max(self.timetable.end, 1):
                self._end_warmup()
        self.consistent = True
        return records

    def _transition(self, rng: np.random.Generator) -> tuple[Point, Verdict | None, Array]:
        records = np.zeros(len(self.point.energy), RECORD)
        records["step_size"] = self.tuning.step_size
        exact = self.target.exact
        if exact is None or self.time < self.timetable.settled:
            return self._first_stage(records, rng)[0], None, records
        if self.exact_energy is None:
            self.exact_energy = exact_energies(exact, self.point.position)
            self.extra_solves += 1
        if self.options.exact_move_prob and rng.random() < self.options.exact_move_prob:
            records["exact_only"] = True
            verdict = exact_only_move(exact, self.surrogate, self.point, self.exact_energy, self.tuning.metric, rng)
        else:
            verdict = second_stage(exact, self.point, self.exact_energy, *self._first_stage(records, rng), rng)
        records["exact_solve"] = verdict.solved
        records["second_acceptance_rate"] = verdict.probability
        records["second_accepted"] = verdict.accepted
        records["solver_failed"] = verdict.solved & np.isinf(verdict.exact_energy)
        return verdict.candidate.where(verdict.accepted, self.point), verdict, records

    def _first_stage(self, records: Array, rng: np.random.Generator) -> tuple[Point, Array]:
        """A subchain. Repeating one reversible transition a fixed number of times is reversible."""
        length, point = self.options.subchain_length, self.point
        for _ in range(length):
            move = self.options.proposal.move(self.surrogate, point, self.tuning, rng)
            point = move.point
            records["acceptance_rate"] += move.probability / length
            records["first_accepted"] += move.accepted / length
            records["diverging"] |= move.diverging
            records["n_steps"] += move.steps
        return point, records["first_accepted"] > 0

    def _adapt(self, records: Array, verdict: Verdict | None, rng: np.random.Generator) -> None:
        options, timetable = self.options, self.timetable
        self.warmup_draws.append(self.point.position)
        if options.error_model and verdict is not None:
            self.warmup_solves.append(np.c_[verdict.candidate.position, verdict.exact_energy][verdict.solved])
        # Where the surrogate has no density every step is rejected, whatever its size.
        informative = ~records["exact_only"] & np.isfinite(self.point.energy)
        if options.adapt_step_size and informative.any():
            probability = float(records["acceptance_rate"][informative].mean())
            self._set_step_size(self.adapter.update(self.tuning.step_size, probability))
        if self.target.refiner and self.time in timetable.refinements:
            self.target.refiner.refine(
                np.concatenate(self.warmup_draws[timetable.settled :]), self.time == max(timetable.refinements)
            )
            self._rebuild_surrogate(self.point.position)
        if self.warmup_solves and self.time in timetable.bias_fits:
            solves = np.concatenate(self.warmup_solves)
            discrepancy = solves[:, -1] - self.target.build_surrogate().energy(solves[:, :-1].copy())
            self.bias = fit_bias(solves[:, :-1], discrepancy, self.tuning.metric)
            self._rebuild_surrogate(self.point.position)
        if self.time in timetable.windows:
            draws = np.stack(self.warmup_draws[timetable.windows[self.time] :])
            metric = self.tuning.metric
            if options.adapt_mass_matrix:
                metric = metric.improved(draws, self.target.coupled)
            self.tuning = Tuning(self.tuning.step_size, metric, metric.widest_scale(draws))
            if options.adapt_step_size and options.adapt_mass_matrix:
                self._restart_step_size(rng, self.tuning.step_size)

    def _end_warmup(self) -> None:
        if self.adapter.updates:
            self._set_step_size(math.exp(self.adapter.log_average))
        if self.target.refiner:
            self.target.refiner.freeze()
        self.warmup_draws, self.warmup_solves = [], []

    def _restart_step_size(self, rng: np.random.Generator, step_size: float) -> None:
        def acceptance(trial: float) -> float:
            tuning = self.tuning._replace(step_size=trial)
            probe = self.options.proposal.probe
            return float(np.mean([probe(self.surrogate, self.point, tuning, rng).probability for _ in range(3)]))

        if np.isfinite(self.point.energy).all():
            self._set_step_size(
                bracket_step_size(acceptance, step_size, self.options.min_stepsize, self.options.max_stepsize)
            )
            self.adapter = StepSizeAdapter(self.options.target_accept_prob)

    def _set_step_size(self, step_size: float) -> None:
        longest = min(self.options.max_stepsize, self.options.proposal.longest_step(self.tuning))
        self.tuning = self.tuning._replace(step_size=max(min(step_size, longest), self.options.min_stepsize))

    def _rebuild_surrogate(self, positions: Array) -> None:
        """After any change of the surrogate the cached energy and gradient are stale."""
        surrogate = self.target.build_surrogate()
        self.surrogate = surrogate if self.bias is None else CorrectedPotential(surrogate, self.bias)
        self.point = self.surrogate.point(positions, self.options.proposal.uses_gradient)

    def state(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "time": self.time,
            "point": list(self.point),
            "exact_energy": self.exact_energy,
            "extra_solves": self.extra_solves,
            "tuning": [self.tuning.step_size, self.tuning.metric.root, self.tuning.stretch],
            "adapter": vars(self.adapter),
            "bias": self.bias and list(self.bias),
            "warmup_draws": np.array(self.warmup_draws),
            "warmup_solves": np.concatenate(self.warmup_solves) if self.warmup_solves else None,
            "refiner": self.target.refiner and self.target.refiner.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.seed, self.time = state["seed"], state["time"]
        self.exact_energy, self.extra_solves = state["exact_energy"], state["extra_solves"]
        step_size, root, stretch = state["tuning"]
        self.tuning = Tuning(step_size, Metric(root), stretch)
        self.adapter = StepSizeAdapter(**state["adapter"])
        self.bias = state["bias"] and Bias(*state["bias"])
        self.warmup_draws = list(state["warmup_draws"])
        self.warmup_solves = [] if state["warmup_solves"] is None else [state["warmup_solves"]]
        if self.target.refiner:
            self.target.refiner.restore(state["refiner"])
        self._rebuild_surrogate(state["point"][0])
        self.point = Point(*state["point"])
