"""The pair of densities that a kernel was given, checked and made ready to sample."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import Transform, biject_to

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.kernels.model_density import (
    Call,
    Jit,
    Sites,
    TracedDensity,
    check_same_sites,
    different_supports,
    general_potential,
    init_near,
    unconstraining,
)
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import Layout

_TRIES = 100


@dataclass(frozen=True)
class Densities:
    """A kernel's arguments: two Pyro models, or two potential functions. ``exact`` may be absent."""

    exact: Callable[..., Any] | None
    surrogate: Callable[..., Any]
    are_models: bool
    transforms: Mapping[str, Transform] | None
    init_strategy: Callable[..., Any]
    jit: Jit | None


def _nudged(latents: Mapping[str, Any], site: dict[str, Any]) -> torch.Tensor:
    """An init strategy: every site a little away from where it was."""
    require(
        site["name"] in latents, f"The latent site '{site['name']}' appears only for some values. Sample it always."
    )
    before = latents[site["name"]]
    unconstrained = biject_to(before["fn"].support).inv(before["value"])
    return biject_to(site["fn"].support)(unconstrained + 0.01 * (1 + unconstrained.abs()))


class ModelPair:
    """:class:`Densities` bound to the arguments of ``MCMC.run``."""

    def __init__(
        self, densities: Densities, args: tuple[Any, ...], kwargs: Mapping[str, Any], initial: Sites | None
    ) -> None:
        self.densities, self.args, self.kwargs = densities, args, kwargs
        self.transforms = dict(densities.transforms or {})
        self.setup_solves = 0
        if densities.are_models:
            prototype = self._inspect_surrogate(initial)
        else:
            require(initial, "A kernel built from potential functions needs initial_params: pass them to MCMC.")
            prototype = initial or {}
        self.layout = Layout(prototype)

    def _call(self, model: Callable[..., Any]) -> Call:
        return Call(model, self.args, self.kwargs)

    def _inspect_surrogate(self, initial: Sites | None) -> Sites:
        self._latents = self._surrogate_latents(self.densities.init_strategy)
        if self.densities.transforms is None:
            self.transforms = unconstraining(self._latents)
            self._refuse_moving_supports()
        prototype = self._unconstrain(self._latents)
        if initial:
            shapes, given = ({name: tuple(v.shape) for name, v in sites.items()} for sites in (prototype, initial))
            require(shapes == given, f"initial_params has the shapes {given}, but the latent sites need {shapes}.")
        return prototype

    def _refuse_moving_supports(self) -> None:
        """One fixed bijection cannot cover a support that moves, and the bias would go unnoticed."""
        moving = different_supports(self._latents, self._surrogate_latents(partial(_nudged, self._latents)))
        require(
            not moving,
            f"The supports of the sites {moving} depend on other latent sites. "
            "Sample them on a fixed support, and rescale in the model.",
        )

    def _surrogate_latents(self, init_strategy: Callable[..., Any]) -> dict[str, Any]:
        role = "model" if self.densities.exact is None else "surrogate"
        for _ in range(_TRIES):
            with suppress(SolverFailure, torch.linalg.LinAlgError):
                return self._call(self.densities.surrogate).latents(init_strategy, role)
        raise InputError(f"The {role} failed at {_TRIES} starting points. Give initial_params or an init_strategy.")

    def _unconstrain(self, latents: Mapping[str, Any]) -> Sites:
        values = {name: site["value"].detach() for name, site in latents.items()}
        return {name: self.transforms[name](v) if name in self.transforms else v for name, v in values.items()}

    def constrain(self, sites: Sites) -> Sites:
        return {name: self.transforms[name].inv(v) if name in self.transforms else v for name, v in sites.items()}

    def starting_position(self, given: Sites | None, with_gradient: bool) -> Array:
        """``given``, or a point from the init strategy, at which the surrogate is finite."""
        surrogate = self.surrogate_potential(compiled=False)
        for _ in range(1 if given else _TRIES):
            sites = given or self._unconstrain(self._surrogate_latents(self.densities.init_strategy))
            with np.errstate(all="ignore"):
                point = surrogate.point(self.layout.flatten(sites)[None], with_gradient)
            if math.isfinite(point.energy[0]) and np.isfinite(point.gradient).all():
                return point.position[0]
        raise InputError(
            "The surrogate's density or its gradient is not finite at the starting point. "
            "Check the data for NaN, and give initial_params where the model is valid."
        )

    def check_exact(self, position: Array) -> None:
        """Run the exact model once, at the start, to see that it has the surrogate's sites."""
        if not self.densities.are_models or self.densities.exact is None:
            return None
        values = self.constrain(self.layout.sites(position))
        for _ in range(_TRIES):
            self.setup_solves += 1
            with suppress(SolverFailure, torch.linalg.LinAlgError):
                exact = self._call(self.densities.exact).latents(partial(init_near, values), "model")
                return check_same_sites(exact, self._latents)
            values = {}
        raise InputError(f"The exact model failed at {_TRIES} starting points. Give initial_params where it works.")

    def surrogate_potential(self, compiled: bool = True) -> Potential:
        return self._potential(self.densities.surrogate, self.densities.jit if compiled else None)

    def exact_potential(self) -> Potential | None:
        return None if self.densities.exact is None else self._potential(self.densities.exact, None)

    def _potential(self, density: Any, jit: Jit | None) -> Potential:
        if not self.densities.are_models:
            return general_potential(density, self.layout, jit)
        # A model may offer its own flat potential, which spares Pyro's tracing.
        plain = not (self.args or self.kwargs) and self.densities.transforms is None
        flat = density.flat_potential() if plain and hasattr(type(density), "flat_potential") else None
        return flat or general_potential(TracedDensity(self._call(density), self.transforms), self.layout, jit)
