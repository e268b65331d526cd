"""The pointwise log likelihood of each draw, kept from the solves that the chains made anyway."""

import numpy as np

from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array

_MOST_VALUES = 100_000_000  # past this, a run stays lean and gives them up


class LikelihoodTrail:
    def __init__(self, chains: int) -> None:
        self.current: list[Array | None] = [None] * chains
        self.rows: list[Array] = []  # (chain, observation) for each draw
        self.saved = 0
        self._positions: Array | None = None
        self._whole = True

    def follow(self, potential: Potential, positions: Array, keep: bool) -> None:
        if not self._whole:
            return
        for chain, position in enumerate(positions):
            if self._positions is None or self.current[chain] is None or (position != self._positions[chain]).any():
                self.current[chain] = potential.pointwise(position)
        self._positions = positions
        if keep:
            found = [row for row in self.current if row is not None]
            self._whole = len(found) == len(positions) and len(self.rows) * len(found) * len(found[0]) < _MOST_VALUES
            self.rows.append(np.array(found, np.float32)) if self._whole else self.rows.clear()

    def unsaved(self) -> Array:
        return np.array(self.rows[self.saved :], np.float32)

    def resume(self, current: list[Array | None] | None, positions: Array, draws: int) -> None:
        self.current, self._positions = current or self.current, positions
        self.saved, self._whole = len(self.rows), len(self.rows) == draws

    def of(self, chain: int, draws: int) -> Array | None:
        return np.array([row[chain] for row in self.rows[:draws]]) if 0 < draws <= len(self.rows) else None
