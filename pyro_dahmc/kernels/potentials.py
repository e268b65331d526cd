"""Torch functions as potentials: traced for a surrogate, and run as they are written for an exact model."""

import logging
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.kernels.model_density import total_energy
from pyro_dahmc.kernels.observations import unmasked
from pyro_dahmc.sampler.potential import Point, Potential, Recent
from pyro_dahmc.solvers.session import Session
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import Layout, to_array, to_tensor
from pyro_dahmc.tracing.agreement import Agreement
from pyro_dahmc.tracing.batched_function import BatchedFunction

FAILURES = (SolverFailure, torch.linalg.LinAlgError)
NOT_TRACED = "The surrogate model runs through Pyro at every step, which is slower but as correct, because {}."
_INDEXED_BY_NAN = re.compile(r"-?\d{10,} is out of")  # NaN survives a clamp, and then becomes an extreme integer
_LOG = logging.getLogger("pyro_dahmc")
Function = Callable[..., Any]


def energy_or_nan(function: Function, position: Tensor, *more: Tensor) -> Tensor:
    """A declared failure means no density."""
    try:
        energy = function(position, *more)
    except FAILURES:
        return position.new_full((), math.nan)
    except (IndexError, RuntimeError) as error:
        if not _INDEXED_BY_NAN.search(str(error)):
            raise
        return position.new_full((), math.nan)
    return energy.double().reshape(()) if torch.is_tensor(energy) else position.new_tensor(float(energy))


def with_gradient(function: Function) -> Callable[..., tuple[Tensor, ...]]:
    """``function`` maps one point to an energy, or a batch of them to theirs. Each of its inputs gets a gradient."""

    def evaluate(*inputs: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            inputs = tuple(part.detach().requires_grad_() for part in inputs)
            energy = function(*inputs)
            if not energy.requires_grad:
                require(
                    not energy.isfinite().any(),
                    "The surrogate has no gradient: write it in torch, or use a random-walk kernel.",
                )
                return energy, *map(torch.zeros_like, inputs)
            return energy.detach(), *torch.autograd.grad(energy.sum(), inputs, materialize_grads=True)

    return evaluate


def energies_of(function: Function, examples: Sequence[Array], device: torch.device) -> BatchedFunction:
    return BatchedFunction(lambda *inputs: [energy_or_nan(function, *inputs).detach()], examples, device)


def around(position: Array) -> Array:
    """The position, and a few near and far from it at which a trace is checked."""
    return position + np.array([[0], [0.01], [0.3], [1]]) * np.random.default_rng(0).standard_normal((4, len(position)))


class TracedPotential(Potential):
    """``function`` takes one position. It is traced at the first of ``examples``, and checked at the others."""

    def __init__(self, function: Function, examples: Array, device: torch.device, note: str = "") -> None:
        self.function, self.examples, self.device, self.note = function, examples, device, note
        self._agreement = Agreement()

    @cached_property
    def _energies(self) -> BatchedFunction:
        return energies_of(self.function, [self.examples], self.device)

    @cached_property
    def _gradients(self) -> BatchedFunction:
        return BatchedFunction(
            with_gradient(partial(energy_or_nan, self.function)), [self.examples], self.device, self.note
        )

    @property
    def batched(self) -> bool:  # type: ignore[override]
        return self._energies.traced

    def still_gives(self, point: Point) -> bool:
        position = to_tensor(point.position[0], self.device)
        with torch.enable_grad():  # the model may use autograd itself
            energy = energy_or_nan(self.function, position.requires_grad_("_gradients" in vars(self)))
        if self._agreement.holds([point.energy[:1]], [to_array(energy)[None]]):
            return True
        traces = [vars(self).pop(name, None) for name in ("_energies", "_gradients")]
        if any(trace and trace.traced for trace in traces):
            _LOG.warning("The model has changed during the run, so from now on it runs through Pyro at every step.")
        self.examples, self._agreement = self.examples[:0], Agreement()
        return False

    def energy(self, positions: Array) -> Array:
        return self._energies(positions)[0]

    def energy_and_gradient(self, positions: Array) -> Any:
        return tuple(self._gradients(positions))

    def on_device(self, positions: Tensor) -> Any:
        return tuple(self._gradients.on_device(positions))


class TorchPotential(Potential):
    """``function`` takes a whole batch, on the CPU."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function

    def energy(self, positions: Array) -> Array:
        with torch.no_grad():
            return to_array(self.function(to_tensor(positions)))

    def energy_and_gradient(self, positions: Array) -> Any:
        return tuple(map(to_array, with_gradient(self.function)(to_tensor(positions))))


class EagerPotential(Potential):
    """Runs ``density`` once for each energy, so nothing that it does is ever skipped."""

    batched = False

    def __init__(self, density: Function, layout: Layout, session: Session, requires_grad: bool = False) -> None:
        self.density, self.layout, self.session, self.requires_grad = density, layout, session, requires_grad
        self._recent = Recent()

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.session.width

    def terms(self, position: Array) -> tuple[dict[Any, Tensor], dict[str, Any]]:
        """The parts of the log density, and the sites that hold data."""
        sites = {name: value.requires_grad_(self.requires_grad) for name, value in self.layout.sites(position).items()}
        self.session.position = position.tobytes()
        with torch.enable_grad():  # the model may use autograd itself
            if hasattr(self.density, "terms"):
                return self.density.terms(sites)
            with self.session.running():
                energy = self.density(sites)
        return {"all": -(energy if torch.is_tensor(energy) else to_tensor(energy))}, {}

    def _run(self, position: Array, capacity: int = 0) -> float:
        terms, data = self.terms(position)
        if data:
            self._recent.keep(position, pointwise_values(terms, data), capacity)
        return float(total_energy(terms.values()).detach())

    def expect(self, positions: Array) -> None:
        for position in positions[np.isfinite(positions).all(1)]:
            self.session.ask(partial(self._run, position))

    def energy(self, positions: Array) -> Array:
        if len(positions) > 1 and self.width > 1:
            self.expect(positions)
        energies = np.full(len(positions), np.nan)
        for row in np.flatnonzero(np.isfinite(positions).all(1)):
            with suppress(*FAILURES):
                energies[row] = self._run(positions[row], 64 + 4 * len(positions))
        return energies

    def energy_and_gradient(self, positions: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def pointwise(self, position: Array) -> Array | None:
        return self._recent.get(position.tobytes())


def pointwise_values(terms: Mapping[Any, Tensor], data: Mapping[str, Any]) -> Array:
    return np.concatenate([to_array(unmasked(site, terms[name])).ravel() for name, site in data.items()])
