"""Potentials (negative log densities) over batches of flat positions, and the leapfrog integrator."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.errors import InputError
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor


class Point(NamedTuple):
    """One position for each chain, with the surrogate's energy and gradient there."""

    position: Array
    energy: Array
    gradient: Array

    def where(self, chosen: Array, otherwise: "Point") -> "Point":
        if chosen.all():
            return self
        column = chosen[:, None]
        return Point(
            np.where(column, self.position, otherwise.position),
            np.where(chosen, self.energy, otherwise.energy),
            np.where(column, self.gradient, otherwise.gradient),
        )


def leapfrog(
    evaluate: Any, context: Any, times: Any, root: Any, transposed: Any, start: Any, step: float, count: int
) -> tuple[Any, Any, Any, Any]:
    """Integrate from ``start = (position, whitened momentum, gradient)``.

    Only arithmetic appears here, so the same code runs on arrays, on tensors and under numba.
    """
    position, momentum, gradient = start
    momentum = momentum - 0.5 * step * times(gradient, root)
    for _ in range(count - 1):
        position = position + step * times(momentum, transposed)
        momentum = momentum - step * times(evaluate(context, position)[1], root)
    position = position + step * times(momentum, transposed)
    energy, gradient = evaluate(context, position)
    return position, energy, gradient, momentum - 0.5 * step * times(gradient, root)


def metric_product(metric: Metric) -> Callable[[Any, Any], Any]:
    return operator.mul if metric.root.ndim == 1 else operator.matmul


class Potential(ABC):
    """Maps positions ``(chains, size)`` to float64 energies. A non-finite energy means no density."""

    @abstractmethod
    def energy(self, positions: Array) -> Array: ...

    @abstractmethod
    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]: ...

    def point(self, positions: Array, with_gradient: bool) -> Point:
        if with_gradient:
            return Point(positions, *self.energy_and_gradient(positions))
        return Point(positions, self.energy(positions), positions[:, :0])

    def trajectory(self, start: Point, momentum: Array, metric: Metric, step: float, count: int) -> tuple[Point, Array]:
        *end, momentum = leapfrog(
            type(self).energy_and_gradient, self, metric_product(metric), metric.root, metric.transposed,
            (start.position, momentum, start.gradient), step, count,
        )  # fmt: skip
        return Point(*end), momentum


class TorchPotential(Potential):
    """Any torch function, differentiated by autograd. Whole trajectories stay on ``device``."""

    def __init__(self, function: Callable[[Tensor], Tensor], device: torch.device, batched: bool) -> None:
        self.function = function
        self.device = device
        self.batched = batched

    def _energies(self, positions: Tensor) -> Tensor:
        if self.batched:
            return self.function(positions).double()
        return torch.stack([self._one_energy(position) for position in positions])

    def _one_energy(self, position: Tensor) -> Tensor:
        # A diverged trajectory must not feed NaN to a user's model.
        if position.isfinite().all():
            return self.function(position).double().reshape(())
        return position.sum() * math.nan

    def _evaluate(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            positions = positions.detach().requires_grad_()
            energies = self._energies(positions)
            if not energies.requires_grad:
                if energies.isfinite().any():
                    raise InputError("The surrogate has no gradient: write it in torch, or use a random-walk kernel.")
                return energies, torch.zeros_like(positions)
            (gradient,) = torch.autograd.grad(energies.sum(), positions)
        return energies.detach(), gradient

    def energy(self, positions: Array) -> Array:
        with torch.no_grad():
            return to_array(self._energies(to_tensor(positions, self.device)))

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        energies, gradient = self._evaluate(to_tensor(positions, self.device))
        return to_array(energies), to_array(gradient)

    def trajectory(self, start: Point, momentum: Array, metric: Metric, step: float, count: int) -> tuple[Point, Array]:
        root, transposed, *state = (
            to_tensor(array, self.device)
            for array in (metric.root, metric.transposed, start.position, momentum, start.gradient)
        )
        end = leapfrog(TorchPotential._evaluate, self, metric_product(metric), root, transposed, state, step, count)
        return Point(*map(to_array, end[:3])), to_array(end[3])
