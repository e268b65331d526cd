"""A model of the surrogate's bias, learned from the exact solves of warm-up."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_tensor

# The correction is constant past this many sd, so that it cannot make the surrogate improper.
_REACH = 6.0
_SOLVES_PER_TERM = 3
_BULK = 5.0  # sds of the energy


class Bias(NamedTuple):
    """Exact minus surrogate energy, as a quadratic in whitened coordinates."""

    centre: Array
    whitener: Array
    slope: Array
    curvature: Array

    def evaluate(self, positions: Array) -> tuple[Array, Array]:
        white = (positions - self.centre) @ self.whitener
        clipped = white.clip(-_REACH, _REACH)
        bend = clipped @ self.curvature
        gradient = ((self.slope + 2 * bend) * (white == clipped)) @ self.whitener.T
        return (clipped * (self.slope + bend)).sum(1), gradient


class CorrectedPotential(Potential):
    def __init__(self, surrogate: Potential, bias: Bias) -> None:
        self.surrogate = surrogate
        self.bias, self.device, self.batched = bias, surrogate.device, surrogate.batched
        self._bias_on_device: Any = Bias._make(to_tensor(part, self.device) for part in bias)

    def on_device(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, gradient = self.surrogate.on_device(positions)
        bias, bias_gradient = self._bias_on_device.evaluate(positions)
        return energy + bias, gradient + bias_gradient

    def energy(self, positions: Array) -> Array:
        return self.surrogate.energy(positions) + self.bias.evaluate(positions)[0]

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        energy, gradient = self.surrogate.energy_and_gradient(positions)
        bias, bias_gradient = self.bias.evaluate(positions)
        return energy + bias, gradient + bias_gradient


def fit_bias(positions: Array, exact: Array, surrogate: Array, metric: Metric) -> Bias | None:
    """Fit the richest quadratic that the solves support; ``None`` if none predicts held-out solves."""
    usable = np.isfinite(exact) & np.isfinite(surrogate)
    if usable.any():
        # Proposals far outside the posterior have the largest discrepancies, and would dictate the fit.
        # A normal posterior's energy has the sd sqrt(size / 2).
        in_bulk = exact[usable].min() + _BULK * np.sqrt(positions.shape[1] / 2)
        usable &= exact <= max(in_bulk, np.median(exact[usable]))
    positions, discrepancy = positions[usable], exact[usable] - surrogate[usable]
    count, size = positions.shape
    if count < _SOLVES_PER_TERM * (size + 1):
        return None
    centre, whitener = positions.mean(0), metric.whiten(np.eye(size))
    whitener = whitener / np.maximum(((positions - centre) @ whitener).std(0), 1.0)
    white = np.clip((positions - centre) @ whitener, -_REACH, _REACH)
    best, best_error = None, 0.8 * discrepancy.var()
    for rows, columns in ((np.arange(0),) * 2, np.diag_indices(size), np.triu_indices(size)):
        if count < _SOLVES_PER_TERM * (1 + size + len(rows)):
            break
        design = np.column_stack([np.ones(count), white, white[:, rows] * white[:, columns]])
        inverse = np.linalg.pinv(design)
        terms = inverse @ discrepancy
        leverage = np.minimum((design * inverse.T).sum(1), 1 - 1e-9)
        leave_one_out = np.mean(((discrepancy - design @ terms) / (1 - leverage)) ** 2)
        if leave_one_out < best_error:
            upper = np.zeros((size, size))
            upper[rows, columns] = terms[1 + size :]
            best, best_error = Bias(centre, whitener, terms[1 : 1 + size], (upper + upper.T) / 2), leave_one_out
    return best
