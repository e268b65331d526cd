"""Any Pyro model that takes a solver as its first argument, as an inverse problem."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_median, init_to_sample, init_to_uniform
from torch import Tensor, nn

from pyro_dahmc.errors import InputError, SolverUnavailable, require
from pyro_dahmc.kernels.convention_choice import choose_convention
from pyro_dahmc.kernels.model_density import (
    ModelCall,
    Sites,
    init_near,
    latents_in,
    total_energy,
    unconstraining,
)
from pyro_dahmc.kernels.model_pair import or_anywhere
from pyro_dahmc.kernels.observations import check_observed, is_data
from pyro_dahmc.kernels.potentials import FAILURES, TracedPotential, around, energies_of
from pyro_dahmc.kernels.site_checks import refuse_moving_supports
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.solvers.black_box import BlackBox, ways_to_call
from pyro_dahmc.solvers.conventions import Convention
from pyro_dahmc.solvers.door import Door, same_argument
from pyro_dahmc.solvers.session import Session
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, Layout, seeded, to_array, to_tensor
from pyro_dahmc.support.trees import leaves
from pyro_dahmc.surrogates.door_models import OpenDensity
from pyro_dahmc.surrogates.inverse_problem import Forward
from pyro_dahmc.surrogates.output_scale import scale_by_bisection, scale_by_curvature
from pyro_dahmc.surrogates.tangent import LinearMap
from pyro_dahmc.tracing.batched_function import BatchedFunction

_PRIOR_DRAWS = 320
_REFERENCE_SD = 2.0  # of the normal that stands in for an improper prior while tempering


class PyroProblem:
    """Making one solves once for each call in the model. All else is learned from runs with that solve's results."""

    def __init__(
        self,
        model: Callable[..., Any],
        forward: Any,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        session: Session,
        init_strategy: Callable[..., Any] | None,
    ) -> None:
        self._model, self._call, self._improper = model, ModelCall(model, args, kwargs, session), set[str]()
        self._init_strategy = init_strategy
        latents = self._first_run(ways_to_call(forward))
        self.transforms = unconstraining(latents)
        self._density = OpenDensity(model, self.door, self._call, self.transforms)
        self._first_values = {name: site["value"].detach() for name, site in latents.items()}
        self.layout = Layout({name: self.transforms[name](value) for name, value in self._first_values.items()})
        self.device, self.start = self.layout.device, self._position(self._first_values)
        self._stand_in = to_tensor(self.door.first_predictions, self.device)
        refuse_moving_supports(
            latents, lambda strategy: latents_in(self._sites(strategy, self.door.answering(self._stand_in)))
        )
        self._refuse_chained_calls()
        self._prior_positions = self._draw_from_prior()
        examples = np.vstack([self.start, self._prior_positions[:3]])
        self._parameters = BatchedFunction(lambda x: [self._parameters_or_nan(x)], [examples], self.device)
        predictions = self.door.first_predictions * np.array([[1], [1.01], [0.9], [1.2]])
        self._energies = energies_of(
            lambda x, y: total_energy(self._terms(x, y).values()), [examples, predictions], self.device
        )

    def _sites(self, strategy: Callable[..., Any], forward: Callable[..., Any]) -> dict[str, Any]:
        return replace(self._call, model=partial(self._model, forward)).sites(strategy, "model")

    def _position(self, values: Sites) -> Array:
        return self.layout.flatten({name: self.transforms[name](value) for name, value in values.items()})

    def _initial_value(self, strategy: Callable[..., Any], site: dict[str, Any]) -> Tensor:
        """It requires a gradient, which shows the arguments that depend on it."""
        try:
            drawn = site["fn"].sample()
        except NotImplementedError:
            self._improper.add(site["name"])
            return or_anywhere(self._init_strategy or init_to_uniform, None, site).detach().requires_grad_()
        value = strategy(site)
        return (drawn if value is None else value).detach().requires_grad_()

    def _first_run(self, solvers: list[BlackBox]) -> dict[str, Any]:
        """Try each way to call the solver, and each way to hand over its results."""
        errors, session = [], self._call.session
        for solver in solvers:
            self.door = Door(solver)
            try:
                sites = self._first_success()
            except (InputError, SolverUnavailable):
                raise
            except Exception as error:
                errors.append(error)
                if self.door.visits:  # the solver has worked, so the fault is the model's
                    raise
                continue
            require(session.calls, "The model must call the solver, its first argument, but calls it 0 times.")
            require(
                any(visit.inferred for visit in self.door.visits),
                "No argument of the solver depends on a latent site. Pass the sites as tensors, without detach(), "
                "item() or numpy(): the solver gets them as arrays.",
            )
            for name, site in sites.items():
                if is_data(site):
                    check_observed(name, site, "model")
            return latents_in(sites)
        raise errors[0]

    def _first_success(self) -> dict[str, Any]:
        def run(strategy: Callable[..., Any], seed: int, convention: Convention) -> dict[str, Any]:
            self.door.convention = convention
            with seeded(seed):
                return self._sites(partial(self._initial_value, strategy), self.door.learning())

        for strategy in [self._init_strategy or partial(init_to_median, num_samples=101)] + [init_to_sample] * 20:
            with suppress(*FAILURES), self._call.session.remembering():
                seed = int(torch.randint(2**62, (), device=CPU))
                convention, _ = choose_convention(partial(run, strategy, seed), self._call.session)
                return run(strategy, seed, convention)
        raise InputError("The solver failed at the prior's median and at 20 draws from the prior. Narrow the prior.")

    def _refuse_chained_calls(self) -> None:
        def run(forward: Callable[..., Any]) -> None:
            self._sites(partial(init_near, self._first_values), forward)

        with suppress(*FAILURES):
            first = self.door.first_predictions
            calls = (leaves(self.door.calls_in(run, predictions)) for predictions in (first, 1.01 * first + 1e-3))
            require(
                all(map(same_argument, *calls)),
                "One call of the solver takes the result of another. Join them in one function, and call that once.",
            )

    def _draw_from_prior(self) -> Array:
        """Each draw also shows whether the model always calls the solver alike."""
        positions: list[Array] = []

        def draw(site: dict[str, Any]) -> Tensor | None:
            return self._first_values[site["name"]] if site["name"] in self._improper else None

        def run(forward: Callable[..., Any]) -> None:
            latents = latents_in(self._sites(draw, forward))
            for name in latents.keys() ^ self.transforms.keys():
                raise InputError(f"The latent site '{name}' appears only for some values. Sample it always.")
            positions.append(self._position({name: site["value"] for name, site in latents.items()}))

        for _ in range(_PRIOR_DRAWS):
            with suppress(*FAILURES):
                self.door.check_calls(self.door.calls_in(run, whole=True))
        require(len(positions) >= 16, "The model fails at nearly every draw from its prior. Narrow the prior.")
        drawn = np.array(positions)
        self._reference_sd = np.full(self.layout.size, np.inf)
        for name in self._improper:
            index, real = (
                self.layout.slices[name],
                self.transforms[name](self._first_values[name]).equal(self._first_values[name]),
            )
            self._reference_sd[index] = _REFERENCE_SD * np.maximum(np.abs(self.start[index]) * real, 1.0)
            drawn[:, index] += self._reference_sd[index] * to_array(torch.randn(drawn[:, index].shape, device=CPU))
        return drawn[np.isfinite(drawn).all(1)]

    def _terms(self, position: Tensor, predictions: Tensor) -> dict[Any, Tensor]:
        return self._density.terms(self.layout.unflatten(position), predictions)

    def _parameters_or_nan(self, position: Tensor) -> Tensor:
        try:
            return self.parameters_at(position).detach()
        except FAILURES:
            return self.door.vector([visit.arguments for visit in self.door.visits]) * math.nan

    def values(self, position: Array) -> Sites:
        """The constrained value of every site."""
        return {name: self.transforms[name].inv(value) for name, value in self.layout.sites(position).items()}

    def parameters_at(self, position: Tensor) -> Tensor:
        return self._density.parameters(self.layout.unflatten(position.to(self.device))).to(position.device)

    def potential_at(self, position: Tensor, forward: Forward) -> Tensor:
        sites = self.layout.unflatten(position.to(self.device))
        return self._density.energy(sites, lambda parameters: forward(parameters.to(position.device))).to(
            position.device
        )

    def derivatives(self, position: Array, tangent: LinearMap, shifts: Array, free: Array) -> tuple[Array, Array]:
        def shifted(shift: Tensor, parameters: Tensor) -> Tensor:
            return tangent(parameters) + shift.to(parameters)

        with torch.enable_grad():
            point = to_tensor(position).requires_grad_()
            energy = torch.stack([self.potential_at(point, partial(shifted, row)) for row in to_tensor(shifts)]).mean()
            (gradient,) = torch.autograd.grad(energy, point, create_graph=True)
            rows = to_tensor(np.eye(len(position))[free])
            (hessian,) = torch.autograd.grad(gradient, point, rows, is_grads_batched=True)
        return to_array(gradient)[free], to_array(hessian)[:, free]

    def parameters(self, positions: Array) -> Array:
        return self._parameters(positions)[0]

    def energies(self, positions: Array, predictions: Array) -> Array:
        return self._energies(positions, predictions)[0]

    def prior_positions(self) -> Array:
        return self._prior_positions

    def prior_potential(self) -> Potential:
        """Every term that the solver's results do not enter."""
        with torch.enable_grad():
            terms = self._terms(to_tensor(self.start, self.device), self._stand_in.clone().requires_grad_())
        names = [name for name, term in terms.items() if not term.requires_grad]
        centre, sd = to_tensor(self.start, self.device), to_tensor(self._reference_sd, self.device)

        def energy(position: Tensor) -> Tensor:
            terms = self._terms(position, self._stand_in)
            return total_energy(terms[name] for name in names) + (((position - centre) / sd) ** 2).sum() / 2

        return TracedPotential(energy, around(self.start), self.device)

    def surrogate_potential(self, surrogate: nn.Module, near: Array) -> Potential:
        return TracedPotential(partial(self.potential_at, forward=surrogate), around(near), self.device)

    def output_scale(self, position: Array, predictions: Array) -> Array:
        many = len(predictions) > (400 if self._energies.traced else 8)  # bisection's cost grows as their square
        return (scale_by_curvature if many else scale_by_bisection)(self, position, predictions)
