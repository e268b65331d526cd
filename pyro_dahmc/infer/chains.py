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
from pyro_dahmc.infer.lookahead import Draft, Lookahead
from pyro_dahmc.infer.metric import Metric
from pyro_dahmc.infer.potential import Point, Potential
from pyro_dahmc.infer.proposals import Proposal, Tuning
from pyro_dahmc.infer.statistics import RECORD

_ESCAPES = 200  # transitions that a chain gets to find a point where the solver works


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
    lookahead: int = 0

    def __post_init__(self) -> None:
        require(0 < self.target_accept_prob < 1, "target_accept_prob must lie strictly between 0 and 1.")
        require(0 < self.step_size < math.inf, "step_size must be positive and finite.")
        require(0 < self.min_stepsize <= self.max_stepsize, "min_stepsize must be positive and at most max_stepsize.")
        require(self.lookahead >= 0, "lookahead must not be negative.")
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
        self.extra_solves = np.zeros(len(positions), int)  # those that belong to no transition
        self._lookahead = Lookahead(options.lookahead)
        #: False while the state is being changed: an interruption then must not be saved.
        self.consistent = True
        self._rebuild_surrogate(positions)

    def move_to(self, positions: Array) -> None:
        self._rebuild_surrogate(positions)
        self.exact_energy = None
        self.extra_solves += self._lookahead.discard()

    def step(self) -> Array:
        """Make one transition of every chain, and return its records."""
        warming = self.time < self.timetable.end
        with np.errstate(all="ignore"):
            if self.time == 0 and warming and self.options.adapt_step_size:
                self._restart_step_size(self.options.step_size)
            if self.target.exact is not None and self.time >= self.timetable.settled:
                self._anchor(self.target.exact, insist=not warming)
            draft, verdict = self._transition(warming)
            self.consistent = False
            self._commit(draft, verdict)
            self.time += 1
            if warming:
                self._adapt(draft.records, verdict)
            if self.time == max(self.timetable.end, 1):
                self._end_warmup()
        self.consistent = True
        return draft.records

    def _anchor(self, exact: Potential, insist: bool) -> None:
        """Know the exact energy; and before any draw is kept, leave the points where the solver fails."""
        if self.exact_energy is None:
            self.exact_energy = exact_energies(exact, self.point.position)
            self.extra_solves += 1
        attempt = 0
        while insist and math.isinf(self.exact_energy.max()):
            require(
                attempt < _ESCAPES,
                "The exact model gave no finite density at any point that a chain tried. "
                "Check its data for NaN, and give initial_params where the solver works.",
            )
            attempt, self.consistent = attempt + 1, False
            draft = self._draft(self.time, self.point, stream=1 + attempt)
            self._commit(draft, self._judge(exact, draft))
            self.extra_solves += draft.records["exact_solve"]

    def _transition(self, warming: bool) -> tuple[Draft, Verdict | None]:
        exact = self.target.exact
        if exact is None or self.exact_energy is None:
            return self._draft(self.time, self.point), None
        if self.options.lookahead and not warming:
            draft = self._lookahead.next(self.time, self.point, self._draft, exact)
        else:
            draft = self._draft(self.time, self.point)
        return draft, self._judge(exact, draft)

    def _draft(self, time: int, point: Point, stream: int = 0) -> Draft:
        """The first stage: a subchain. Repeating one reversible transition a fixed number of times is reversible."""
        options, rng = self.options, np.random.default_rng((self.seed, time, stream))
        records = np.zeros(len(point.energy), RECORD)
        records["step_size"] = self.tuning.step_size
        if options.exact_move_prob and self.exact_energy is not None and rng.random() < options.exact_move_prob:
            records["exact_only"] = True
            return Draft(point, records, rng)
        for _ in range(options.subchain_length):
            move = options.proposal.move(self.surrogate, point, self.tuning, rng)
            point = move.point
            records["acceptance_rate"] += move.probability / options.subchain_length
            records["first_accepted"] += move.accepted / options.subchain_length
            records["diverging"] |= move.diverging
            records["n_steps"] += move.steps
        return Draft(point, records, rng)

    def _judge(self, exact: Potential, draft: Draft) -> Verdict:
        assert self.exact_energy is not None
        current = self.point, self.exact_energy
        if draft.records["exact_only"][0]:
            return exact_only_move(exact, self.surrogate, *current, self.tuning.metric, draft.rng)
        return second_stage(exact, *current, draft.candidate, draft.moved, draft.rng, draft.exact_energy)

    def _commit(self, draft: Draft, verdict: Verdict | None) -> None:
        records = draft.records
        if verdict is None or self.exact_energy is None:
            self.point = draft.candidate
            records["lp"] = -self.point.energy
            return
        self.point = verdict.candidate.where(verdict.accepted, self.point)
        self.exact_energy = np.where(verdict.accepted, verdict.exact_energy, self.exact_energy)
        records["lp"], records["discrepancy"] = -self.exact_energy, self.exact_energy - self.point.energy
        records["exact_solve"] = verdict.solved
        records["second_acceptance_rate"] = verdict.probability
        records["second_accepted"] = verdict.accepted
        records["solver_failed"] = verdict.solved & np.isinf(verdict.exact_energy)
        if self.options.lookahead and (verdict.accepted != draft.moved).any():
            self.extra_solves += self._lookahead.discard()

    def _adapt(self, records: Array, verdict: Verdict | None) -> None:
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
            positions, exact = solves[:, :-1].copy(), solves[:, -1]
            self.bias = fit_bias(positions, exact, self.target.build_surrogate().energy(positions), self.tuning.metric)
            self._rebuild_surrogate(self.point.position)
        if self.time in timetable.windows:
            draws = np.stack(self.warmup_draws[timetable.windows[self.time] :])
            metric = self.tuning.metric
            if options.adapt_mass_matrix:
                metric = metric.improved(draws, self.target.coupled)
            self.tuning = Tuning(self.tuning.step_size, metric, metric.widest_scale(draws))
            if options.adapt_step_size and options.adapt_mass_matrix:
                self._restart_step_size(self.tuning.step_size)

    def _end_warmup(self) -> None:
        if self.adapter.updates:
            self._set_step_size(math.exp(self.adapter.log_average))
        if self.target.refiner:
            self.target.refiner.freeze()
        self.warmup_draws, self.warmup_solves = [], []

    def _restart_step_size(self, step_size: float) -> None:
        rng = np.random.default_rng((self.seed, self.time, 1))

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
        longest = min(self.options.max_stepsize, self.options.proposal.longest_step())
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
