"""For each prediction, the size of an error that matters, whatever the likelihood."""

import numpy as np
import torch

from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor
from pyro_dahmc.surrogates.inverse_problem import InverseProblem


def scale_by_bisection(problem: InverseProblem, position: Array, predictions: Array) -> Array:
    """The change at which the energy's second difference is 1: the sd, if the noise is normal."""
    size = len(predictions)
    here = problem.energies(position[None], predictions[None])
    typical = np.abs(predictions) + np.abs(predictions).mean() + 1e-30
    low, high = np.log(1e-13 * typical), np.log(1e9 * typical)
    for _ in range(10):
        changes = np.diag(np.exp((low + high) / 2))
        up, down = (
            problem.energies(np.tile(position, (size, 1)), predictions + sign * changes) - here for sign in (1, -1)
        )
        bend = np.where(np.isfinite(down), up + down, 2 * up)  # a rate cannot fall below zero
        small = np.abs(bend) < 1
        low, high = np.where(small, (low + high) / 2, low), np.where(small, high, (low + high) / 2)
    return np.exp((low + high) / 2)


def scale_by_curvature(problem: InverseProblem, position: Array, predictions: Array) -> Array:
    """One product gives the likelihood's curvature, if the observations are independent."""
    with torch.enable_grad():
        outputs = to_tensor(predictions).requires_grad_()
        (slope,) = torch.autograd.grad(
            problem.potential_at(to_tensor(position), lambda _: outputs), outputs, create_graph=True
        )
        bend = torch.autograd.grad(slope.sum(), outputs)[0] if slope.requires_grad else slope
    curvature = np.abs(np.nan_to_num(to_array(bend)))
    informative = curvature[curvature > 0]
    return np.maximum(curvature, 1e-4 * np.median(informative) if informative.size else 1.0) ** -0.5
