"""Running the first stage ahead of the second, so that even one chain's exact solves come in batches."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyro_dahmc.infer.arrays import Array
from pyro_dahmc.infer.exact_stage import exact_energies
from pyro_dahmc.infer.potential import Point, Potential


class Draft(NamedTuple):
    """A transition as far as the end of its first stage."""

    candidate: Point
    records: Array
    rng: np.random.Generator
    exact_energy: Array | None = None  # of the chains that moved, if they have been solved already

    @property
    def moved(self) -> Array:
        return self.records["first_accepted"] > 0


class Lookahead:
    """Drafts a block of transitions as if the second stage will accept them all, and solves them at once.

    A rejection discards the rest of the block. The random numbers belong to the time, not to the
    attempt, so the chain is the very one that it would be without looking ahead.
    """

    def __init__(self, length: int) -> None:
        self.length = length
        self._drafts: deque[Draft] = deque()

    def next(self, time: int, point: Point, draft: Callable[[int, Point], Draft], exact: Potential) -> Draft:
        if not self._drafts:
            drafts = []
            # Blocks end at fixed times, so that a resumed run wastes the same solves as an unbroken one.
            for moment in range(time, (time // self.length + 1) * self.length):
                drafts.append(draft(moment, point))
                point = drafts[-1].candidate
            positions = [entry.candidate.position[entry.moved] for entry in drafts]
            stacked = np.concatenate(positions)
            energies = exact_energies(exact, stacked) if len(stacked) else np.zeros(0)
            parts = np.split(energies, np.cumsum([len(rows) for rows in positions])[:-1])
            self._drafts.extend(entry._replace(exact_energy=part) for entry, part in zip(drafts, parts, strict=True))
        return self._drafts.popleft()

    def discard(self) -> Array | int:
        """Forget the drafts, and return the solves wasted on each chain."""
        wasted = sum(entry.moved.astype(int) for entry in self._drafts)
        self._drafts.clear()
        return wasted
