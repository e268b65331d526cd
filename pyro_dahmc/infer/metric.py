"""The metric (inverse mass matrix), and how warm-up draws improve it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.infer.arrays import Array, Layout, to_array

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


def initial_metric(inverse_mass_matrix: Any, layout: Layout) -> Metric:
    """Read a vector, a matrix, or Pyro's dictionary of blocks keyed by tuples of site names."""
    if inverse_mass_matrix is None:
        return Metric(np.ones(layout.size))
    blocks = inverse_mass_matrix
    if not isinstance(blocks, Mapping):
        blocks = {tuple(layout.shapes): blocks}
    blocks = {
        _known_sites(names, layout, "inverse_mass_matrix"): to_array(b) if torch.is_tensor(b) else np.asarray(b, float)
        for names, b in blocks.items()
    }
    diagonal = all(block.ndim == 1 for block in blocks.values())
    covariance = np.ones(layout.size) if diagonal else np.eye(layout.size)
    for names, block in blocks.items():
        index = layout.indices(names)
        require(
            block.shape in {(len(index),), (len(index), len(index))},
            f"inverse_mass_matrix has shape {block.shape}, but the sites {names} have {len(index)} unconstrained "
            "coordinates. Give one variance for each, or their covariance matrix.",
        )
        if diagonal:
            covariance[index] = block
        else:
            covariance[np.ix_(index, index)] = block if block.ndim == 2 else np.diag(block)
    problem = "inverse_mass_matrix must be finite and positive definite: give an estimate of the posterior covariance."
    require(np.isfinite(covariance).all() and (not diagonal or (covariance > 0).all()), problem)
    try:
        return Metric(np.sqrt(covariance) if diagonal else np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise InputError(problem) from None


def coupled_coordinates(full_mass: bool | list[tuple[str, ...]], layout: Layout) -> Array | None:
    """Turn HMC's ``full_mass`` into the mask that :meth:`Metric.improved` takes."""
    if not full_mass:
        return None
    groups = [tuple(layout.shapes)] if full_mass is True else full_mass
    group_of = -1 - np.arange(layout.size)
    for number, names in enumerate(groups):
        group_of[layout.indices(_known_sites(names, layout, "full_mass"))] = number
    return group_of[:, None] == group_of


def _known_sites(names: str | tuple[str, ...], layout: Layout, option: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    unknown = [name for name in names if name not in layout.shapes]
    require(not unknown, f"{option} names {unknown}, but the latent sites are {list(layout.shapes)}.")
    return names
