"""The metric (inverse mass matrix), and how warm-up draws improve it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyro_dahmc.support.arrays import Array

_LEAST_MOVES = 5


@dataclass(frozen=True)
class Metric:
    """A square root of the inverse mass matrix: a vector if it is diagonal, else a matrix."""

    root: Array

    @cached_property
    def transposed(self) -> Array:
        return np.ascontiguousarray(self.root.T)

    @property
    def covariance(self) -> Array:
        return self.root**2 if self.root.ndim == 1 else self.root @ self.root.T

    def dense(self) -> "Metric":
        return self if self.root.ndim == 2 else Metric(np.diag(self.root))

    def colour(self, white: Array) -> Array:
        return white * self.root if self.root.ndim == 1 else white @ self.transposed

    def pull_back(self, gradient: Array) -> Array:
        """The gradient with respect to the whitened coordinates."""
        return gradient * self.root if self.root.ndim == 1 else gradient @ self.root

    def whiten(self, offsets: Array) -> Array:
        return offsets / self.root if self.root.ndim == 1 else np.linalg.solve(self.root, offsets.T).T

    def improved(self, draws: Array, coupled: Array | None) -> "Metric":
        """Move towards the covariance of ``draws``, ``(time, chain, size)``, as far as they justify.

        Shrinking towards the current metric means that a short window cannot ruin a good one.
        ``coupled`` marks the pairs of coordinates whose correlation may be learned.
        """
        size = draws.shape[-1]
        white = self.whiten(draws.reshape(-1, size) - draws.mean((0, 1)))
        halves = np.array_split(white, 2)
        if min(len(np.unique(half[:, 0])) for half in halves) < _LEAST_MOVES or not white.std(0).all():
            return self  # the chain was stuck
        log_sd = _shrunk(np.log(white.std(0)), *(np.log((half**2).mean(0)) / 2 for half in halves))
        if coupled is None:
            return Metric(self.root * np.exp(log_sd))
        off_diagonal = coupled & ~np.eye(size, dtype=bool)
        correlation = _shrunk(*(np.corrcoef(part.T).reshape(size, size) * off_diagonal for part in (white, *halves)))
        factor = np.linalg.cholesky(np.eye(size) + correlation * (1 - 1 / len(white)))
        return Metric((self.dense().root * np.exp(log_sd)) @ factor)

    def widest_scale(self, draws: Array) -> float:
        """The sd of ``draws`` along their widest whitened direction, less what noise would give."""
        flat = draws.reshape(-1, draws.shape[-1])
        white = self.whiten(flat - flat.mean(0))
        widest = np.linalg.norm(white, 2) / np.sqrt(len(white))
        return max(1.0, float(widest / (1 + np.sqrt(3 * white.shape[1] / len(white)))))


def _shrunk(estimate: Array, first_half: Array, second_half: Array) -> Array:
    """Keep the share of ``estimate`` on which its halves agree; this allows for autocorrelation."""
    signal = (first_half * second_half).sum()
    return estimate * np.clip(signal / max((estimate**2).sum(), 1e-300), 0, 1)
