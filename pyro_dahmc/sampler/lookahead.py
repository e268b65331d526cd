"""Running the first stage ahead of the second, so that even one chain's exact solves come in batches."""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from pyro_dahmc.sampler.exact_stage import exact_energies
from pyro_dahmc.sampler.transition import Draft, State, Transition
from pyro_dahmc.support.arrays import Array


class Lookahead:
    """Drafts a block of transitions as if the second stage will accept them all, and solves them at once.

    A rejection discards the rest of the block. The random numbers belong to the time, not to the
    attempt, so the chain is the very one that it would be without looking ahead.
    """

    def __init__(self, length: int) -> None:
        self.length = length
        self._drafts: deque[Draft] = deque()

    def next(
        self, transition: Transition, state: State, time: int, rng_at: Callable[[int], np.random.Generator]
    ) -> Draft:
        if not self._drafts:
            # Blocks end at fixed times, so that a resumed run wastes the same solves as an unbroken one.
            self._fill(transition, state, map(rng_at, range(time, (time // self.length + 1) * self.length)))
        return self._drafts.popleft()

    def _fill(self, transition: Transition, state: State, rngs: Iterable[np.random.Generator]) -> None:
        assert transition.exact is not None
        drafts = []
        for rng in rngs:
            drafts.append(transition.draft(state, rng))
            state = state._replace(point=drafts[-1].candidate)
        positions = [entry.candidate.position[entry.moved] for entry in drafts]
        stacked = np.concatenate(positions)
        energies = exact_energies(transition.exact, stacked) if len(stacked) else np.zeros(0)
        parts = np.split(energies, np.cumsum([len(rows) for rows in positions])[:-1])
        self._drafts.extend(entry._replace(exact_energy=part) for entry, part in zip(drafts, parts, strict=True))

    def discard(self) -> Array | int:
        """Forget the drafts, and return the solves wasted on each chain."""
        wasted = sum(entry.moved.astype(int) for entry in self._drafts)
        self._drafts.clear()
        return wasted
