"""One of a kernel's densities, bound to the arguments of ``MCMC.run``."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from pyro_dahmc.errors import InputError
from pyro_dahmc.kernels.convention_choice import choose_convention
from pyro_dahmc.kernels.model_density import ModelCall, ModelDensity, Sites, latents_in, unconstraining
from pyro_dahmc.kernels.observations import check_observed, is_data, log_likelihood, observed_values, unmasked
from pyro_dahmc.kernels.potentials import FAILURES, EagerPotential
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.solvers.conventions import Convention
from pyro_dahmc.solvers.session import Session
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, Layout, seeded

_TRIES = 100


class BoundModel:
    """A Pyro model, or with ``prototype`` a potential function."""

    def __init__(
        self,
        model: Any,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
        role: str,
        transforms: Mapping[str, Transform] | None,
        prototype: Sites | None = None,
    ) -> None:
        self.model, self.role, self.given_transforms = model, role, transforms
        self.session = Session()
        self.call = None if prototype else ModelCall(model, args, kwargs, self.session)
        self.transforms = dict(transforms or {})
        self.observed: dict[str, tuple[Array, tuple[int, ...]]] = {}  # with the shape of their log likelihood
        self.runs, self.requires_grad = 0, False
        if prototype:
            self.layout = Layout(prototype)

    def inspect(self, strategies: Iterable[Callable[..., Any]]) -> None:
        """Run the model with the first of ``strategies`` at which it works, and note its sites."""
        for strategy in itertools.islice(strategies, _TRIES):
            self.runs += 1
            seed = int(torch.randint(2**62, (), device=CPU)) if self.role != "model" else 0
            with suppress(*FAILURES):
                self.session.convention, sites = choose_convention(
                    partial(self._sites, strategy, seed + self.runs), self.session
                )
                break
        else:
            raise self._never_worked()
        self.latents = latents_in(sites)
        if self.given_transforms is None:
            self.transforms = unconstraining(self.latents)
        self.layout = Layout(self.unconstrain({name: site["value"].detach() for name, site in self.latents.items()}))
        for name, site in sites.items():
            if is_data(site) and site["mask"] is not False:
                check_observed(name, site, self.role)
                shape = tuple(unmasked(site, log_likelihood(site)).shape)
                self.observed[name] = observed_values(site).detach().cpu().numpy(), shape

    def _sites(self, strategy: Callable[..., Any], seed: int, convention: Convention) -> dict[str, Any]:
        assert self.call is not None
        self.session.convention = convention
        try:
            with seeded(seed):  # the same values under each convention
                return self.call.sites(partial(_initial_value, strategy, self.requires_grad), self.role)
        except RuntimeError as error:
            if self.requires_grad or "require grad" not in str(error):
                raise
        self.requires_grad = True  # it differentiates with respect to a latent site, as it could under HMC
        return self._sites(strategy, seed, convention)

    def draw(self, strategy: Callable[..., Any]) -> dict[str, Any]:
        """The latent sites, at values from an init strategy."""
        assert self.call is not None
        for _ in range(_TRIES):
            with suppress(*FAILURES):
                return latents_in(self.call.sites(partial(_initial_value, strategy, self.requires_grad), self.role))
        raise self._never_worked()

    def _never_worked(self) -> InputError:
        return InputError(f"The {self.role} failed at {_TRIES} starting points. Give initial_params where it works.")

    def unconstrain(self, sites: Sites) -> Sites:
        return {name: self.transforms[name](v) if name in self.transforms else v for name, v in sites.items()}

    def constrain(self, sites: Sites) -> Sites:
        return {name: self.transforms[name].inv(v) if name in self.transforms else v for name, v in sites.items()}

    @property
    def density(self) -> Callable[[Sites], Any]:
        if self.call is None:
            return self.model
        own = getattr(type(self.model), "potential_function", None)
        return own(self.model, self.call, self.transforms) if own else ModelDensity(self.call, self.transforms)

    def energy_at(self, position: Tensor) -> Any:
        with self.session.running():
            return self.density(self.layout.unflatten(position))

    def terms_at(self, position: Array) -> tuple[Array, bool]:
        """The parts of the energy, and whether float32 may have rounded them, as it may in any surrogate's network."""
        single = self.role != "model" or torch.float32 in self.layout.dtypes.values()
        if own := self.own_potential():
            return own.energy(position[None]), single
        try:
            terms = self.eager_potential().terms(position)[0]
        except FAILURES:
            return np.full(1, np.nan), single
        sums = [-float(term.detach().sum(dtype=torch.float64)) for _, term in sorted(terms.items(), key=_name)]
        return np.array(sums), single or any(term.dtype == torch.float32 for term in terms.values())

    def own_potential(self) -> Potential | None:
        """A model may offer a flat potential that is faster still."""
        plain = self.call and not (self.call.args or self.call.kwargs) and self.given_transforms is None
        return self.model.flat_potential() if plain and hasattr(type(self.model), "flat_potential") else None

    def eager_potential(self) -> EagerPotential:
        return EagerPotential(self.density, self.layout, self.session, self.requires_grad)


def _name(item: tuple[Any, Any]) -> str:
    return str(item[0])


def _initial_value(strategy: Callable[..., Any], requires_grad: bool, site: dict[str, Any]) -> Tensor | None:
    value = strategy(site)
    return value.detach().requires_grad_() if requires_grad and value is not None else value
