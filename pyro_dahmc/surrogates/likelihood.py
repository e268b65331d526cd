"""The flat potentials of :class:`~pyro_dahmc.surrogates.regression.RegressionModel` that need no torch."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pyro_dahmc.errors import SolverFailure
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array


class Terms(NamedTuple):
    """The numbers in the density. ``leftover`` is a sum of squared residuals that no parameter changes."""

    observations: int
    shape: float
    rate: float
    dof: float
    constant: float
    leftover: float = 0.0


class Regression(NamedTuple):
    """Parameters are ``mean + z @ root``, and a position is log sigma followed by z."""

    mean: Array
    root: Array
    data: Array
    terms: Terms


@njit(cache=True, error_model="numpy", fastmath={"reassoc"})
def potential_terms(terms: Terms, positions: Array, residuals: Array) -> tuple[Array, Array, Array]:
    """Energies, their gradient at fixed residuals, and their gradient for the predictions."""
    energies, gradient, pull = np.empty(len(positions)), positions.copy(), np.empty_like(residuals)
    for chain in range(len(positions)):
        log_sigma, row = positions[chain, 0], residuals[chain]
        precision, sigma = math.exp(-2 * log_sigma), math.exp(log_sigma)
        energy = terms.constant + (terms.observations - terms.shape) * log_sigma + terms.rate * sigma
        for index in range(1, positions.shape[1]):
            energy += 0.5 * positions[chain, index] ** 2
        squares = terms.leftover * precision
        if math.isinf(terms.dof):
            for index in range(len(row)):
                pull[chain, index] = -precision * row[index]
                squares += precision * row[index] ** 2
            energy += 0.5 * squares
        else:
            for index in range(len(row)):
                square = precision * row[index] ** 2
                weight = (terms.dof + 1) / (terms.dof + square)
                pull[chain, index] = -weight * precision * row[index]
                squares += weight * square
                energy += 0.5 * (terms.dof + 1) * math.log1p(square / terms.dof)
        energies[chain] = energy
        gradient[chain, 0] = terms.observations - terms.shape + terms.rate * sigma - squares
    return energies, gradient, pull


class ArrayPotential(Potential):
    """For a forward map on arrays.

    ``adjoint`` maps one set of parameters to predictions and a pull-back. Without it, gradients come from ``general``.
    """

    def __init__(
        self, regression: Regression, predict: Callable[[Array], Array], adjoint: Any, general: Potential
    ) -> None:
        self.regression, self.predict, self.adjoint, self.general = regression, predict, adjoint, general

    def energy(self, positions: Array) -> Array:
        mean, root, data, terms = self.regression
        with suppress(SolverFailure):
            return potential_terms(terms, positions, data - self.predict(mean + positions[:, 1:] @ root))[0]
        return np.full(len(positions), np.nan)

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        if self.adjoint is None:
            return self.general.energy_and_gradient(positions)
        mean, root, data, terms = self.regression
        energies, gradient = np.empty(len(positions)), np.empty_like(positions)
        for chain in range(len(positions)):
            predictions, pull_back = self.adjoint(mean + positions[chain, 1:] @ root)
            row = slice(chain, chain + 1)
            energies[row], gradient[row], pull = potential_terms(terms, positions[row], (data - predictions)[None])
            gradient[chain, 1:] += root @ pull_back(pull[0])
        return energies, gradient
