"""Running the first stage ahead of the second, so that even one chain's exact solves come in batches."""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from pyro_dahmc.sampler.exact_stage import exact_energies
from pyro_dahmc.sampler.transition import FirstStage, State, Transition
from pyro_dahmc.support.arrays import Array

_MOST_SETBACKS = 0.5  # expected in a block, of which about half as large a share is then wasted


class Lookahead:
    """Proposes a block of transitions as if the second stage will accept them all, and solves them at once.

    A rejection discards the rest of the block. The random numbers belong to the time, not to the
    attempt, so the chain is the very one that it would be without looking ahead. That is also why a ``length`` of
    ``None`` may follow the rejections for ever, though nothing else adapts after warm-up.
    """

    def __init__(self, length: int | None) -> None:
        self.length = length
        self.transitions = self.setbacks = 0
        self._ahead: deque[FirstStage] = deque()

    def next(
        self, transition: Transition, state: State, time: int, rng_at: Callable[[int], np.random.Generator]
    ) -> FirstStage:
        if not self._ahead:
            length = self._best_length(transition, state) if self.length is None else self.length
            if length <= 1:
                return transition.first_stage(state, rng_at(time))
            # Blocks end at fixed times, so that a resumed run wastes the same solves as an unbroken one.
            self._fill(transition, state, map(rng_at, range(time, (time // length + 1) * length)))
        return self._ahead.popleft()

    def _best_length(self, transition: Transition, state: State) -> int:
        """Enough to fill the solver's lanes once or twice, if that wastes little."""
        assert transition.exact is not None
        rate, fills = (self.setbacks + 1) / (self.transitions + 1), transition.exact.lanes // len(state.point.energy)
        return next((length for length in (2 * fills, fills) if fills > 1 and length * rate < _MOST_SETBACKS), 1)

    def follow(self, proposed: FirstStage, records: Array) -> Array | int:
        """Note a transition's outcome, and return the solves that it has wasted."""
        self.transitions += 1
        return self.set_back() if (records["second_accepted"] != proposed.moved).any() else 0

    def _fill(self, transition: Transition, state: State, rngs: Iterable[np.random.Generator]) -> None:
        assert transition.exact is not None
        ahead = []
        for rng in rngs:
            ahead.append(transition.first_stage(state, rng))
            state = state._replace(point=ahead[-1].candidate)
        positions = [entry.candidate.position[entry.moved] for entry in ahead]
        stacked = np.concatenate(positions)
        energies = exact_energies(transition.exact, stacked) if len(stacked) else np.zeros(0)
        parts = np.split(energies, np.cumsum([len(rows) for rows in positions])[:-1])
        self._ahead.extend(entry._replace(exact_energy=part) for entry, part in zip(ahead, parts, strict=True))

    def set_back(self) -> Array | int:
        """Forget the proposals, and return the solves wasted on each chain."""
        self.setbacks += 1
        wasted = sum(entry.moved.astype(int) for entry in self._ahead)
        self._ahead.clear()
        return wasted
