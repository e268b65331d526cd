"""Potentials (negative log densities) over batches of flat positions, and the leapfrog integrator."""

import operator
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, to_array, to_tensor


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

    #: Off the CPU, whole trajectories stay on this device, and go through :meth:`on_device`.
    device = CPU
    #: Whether many positions cost far less together than one by one.
    batched = True
    #: How many positions are worth announcing to :meth:`expect`.
    width = 1
    #: How many positions cost little more than one, on the same core.
    lanes = 1

    @abstractmethod
    def energy(self, positions: Array) -> Array: ...

    @abstractmethod
    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]: ...

    def on_device(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def expect(self, positions: Array) -> None:  # noqa: B027
        """These energies will be asked for, so their solves may begin."""

    def still_gives(self, point: Point) -> bool:
        """False if the density has changed since ``point`` was evaluated, as a ``hook_fn`` can make it."""
        return True

    def pointwise(self, position: Array) -> Array | None:
        """The log likelihood of each observation, if the position was evaluated lately and it was kept."""
        return None

    def point(self, positions: Array, with_gradient: bool) -> Point:
        if with_gradient:
            return Point(positions, *self.energy_and_gradient(positions))
        return Point(positions, self.energy(positions), positions[:, :0])

    def trajectory(self, start: Point, momentum: Array, metric: Metric, step: float, count: int) -> tuple[Point, Array]:
        return self.path(start, momentum, metric, step, [count])[0]

    def path(
        self, start: Point, momentum: Array, metric: Metric, step: float, legs: list[int]
    ) -> list[tuple[Point, Array]]:
        """The state after each of ``legs``, which are numbers of steps. A device is visited once for them all."""
        arrays: Any = metric.root, metric.transposed, start.position, momentum, start.gradient
        on_cpu = self.device == CPU
        root, transposed, *state = arrays if on_cpu else (to_tensor(array, self.device) for array in arrays)
        evaluate: Any = type(self).energy_and_gradient if on_cpu else type(self).on_device
        ends: Any = []
        for count in legs:
            ends.append(leapfrog(evaluate, self, metric_product(metric), root, transposed, state, step, count))
            state = [ends[-1][index] for index in (0, 3, 2)]
        if not on_cpu:
            ends = zip(*(to_array(torch.stack(parts)) for parts in zip(*ends, strict=True)), strict=True)
        return [(Point(*end[:3]), end[3]) for end in ends]


class Recent(OrderedDict[bytes, Any]):
    """What was found at the latest positions."""

    def keep(self, position: Array, value: Any, capacity: int) -> None:
        self[position.tobytes()] = value
        self.move_to_end(position.tobytes())
        while len(self) > capacity:
            self.popitem(last=False)
