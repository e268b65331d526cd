"""What the search and the rounds need to know about a posterior."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor, nn

from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.surrogates.tangent import LinearMap

Forward = Callable[[Tensor], Tensor]


class InverseProblem(Protocol):
    """A posterior over flat positions, in which the forward map, from one vector to another, can be swapped."""

    device: torch.device

    def parameters_at(self, position: Tensor) -> Tensor:
        """What the forward map is given at one position."""

    def potential_at(self, position: Tensor, forward: Forward) -> Tensor: ...

    def derivatives(self, position: Array, tangent: LinearMap, shifts: Array, free: Array) -> tuple[Array, Array]:
        """The potential's gradient and Hessian in the ``free`` coordinates, averaged over shifts of the predictions."""

    def parameters(self, positions: Array) -> Array: ...

    def energies(self, positions: Array, predictions: Array) -> Array: ...

    def output_scale(self, position: Array, predictions: Array) -> Array:
        """For each prediction, the size of an error that matters: its noise."""

    def prior_positions(self) -> Array: ...

    def prior_potential(self) -> Potential: ...

    def surrogate_potential(self, surrogate: nn.Module, near: Array) -> Potential: ...
