"""Any Pyro model that takes a forward map, as an :class:`~pyro_dahmc.surrogates.laplace.InverseProblem`."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_median, init_to_sample
from torch import Tensor

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.kernels.model_density import Call, TracedDensity, unconstraining
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, Layout, to_array, to_tensor
from pyro_dahmc.surrogates.laplace import Forward


class _Reached(Exception):
    """Stops a model at its call of the forward map, and carries the argument out."""


def _stop(parameters: Tensor) -> Tensor:
    raise _Reached(parameters)


class PyroProblem:
    """``model(forward, *args, **kwargs)`` must call ``forward`` once, on one vector."""

    def __init__(
        self, model: Callable[..., Any], forward: Forward, args: tuple[Any, ...], kwargs: Mapping[str, Any]
    ) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs
        latents = self._first_run(forward)
        self.transforms = unconstraining(latents)
        self.layout = Layout({name: self.transforms[name](site["value"]) for name, site in latents.items()})

    def _call(self, forward: Forward) -> Call:
        return Call(partial(self._model, forward), self._args, self._kwargs)

    def _first_run(self, forward: Forward) -> dict[str, Any]:
        calls: list[Tensor] = []

        def watched(parameters: Tensor) -> Tensor:
            require(parameters.ndim == 1, "The model must call the forward map on one vector: stack its parameters.")
            calls.append(forward(parameters))
            return calls[-1]

        for strategy in [init_to_median] + [init_to_sample] * 20:
            calls.clear()
            with suppress(SolverFailure):
                latents = self._call(watched).latents(strategy, "model")
                require(len(calls) == 1, f"The model must call the forward map once, but calls it {len(calls)} times.")
                self._some_predictions = calls[0]
                return latents
        raise InputError("The solver failed at the prior's median and at 20 draws from the prior. Narrow the prior.")

    def prior_positions(self, count: int) -> Array:
        """Draws from the prior, which cost no solve."""
        call = self._call(lambda _: self._some_predictions)
        draws = (call.latents(init_to_sample, "model") for _ in range(count))
        return np.stack(
            [self.layout.flatten({name: self.transforms[name](s["value"]) for name, s in d.items()}) for d in draws]
        )

    def values(self, position: Array) -> dict[str, Tensor]:
        """The constrained value of every site."""
        return {name: self.transforms[name].inv(value) for name, value in self.layout.sites(position).items()}

    def potential_at(self, position: Tensor, forward: Forward) -> Tensor:
        density = TracedDensity(self._call(lambda parameters: forward(parameters).to(parameters)), self.transforms)
        return density(self.layout.unflatten(position.to(self.layout.device))).to(CPU)

    def parameters_at(self, position: Tensor) -> Tensor:
        try:
            self.potential_at(position, _stop)
        except _Reached as reached:
            return reached.args[0].to(CPU, torch.float64)
        raise InputError("The model must call the forward map for all values of its sites.")

    def output_scale(self, position: Array, predictions: Array) -> Array:
        """From the likelihood's curvature, which one product gives if the observations are independent."""
        with torch.enable_grad():
            outputs = to_tensor(predictions).requires_grad_()
            (slope,) = torch.autograd.grad(
                self.potential_at(to_tensor(position), lambda _: outputs), outputs, create_graph=True
            )
            bend = torch.autograd.grad(slope.sum(), outputs)[0] if slope.requires_grad else slope
        curvature = np.abs(np.nan_to_num(to_array(bend)))
        informative = curvature[curvature > 0]
        return np.maximum(curvature, 1e-4 * np.median(informative) if informative.size else 1.0) ** -0.5
