"""The pair of densities that a kernel was given, checked and made ready to sample."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.distributions import Transform, biject_to

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.kernels.bound_model import BoundModel
from pyro_dahmc.kernels.model_density import Sites, init_near
from pyro_dahmc.kernels.potentials import NOT_TRACED, TracedPotential, around, energy_or_nan, with_gradient
from pyro_dahmc.kernels.site_checks import check_same_sites, refuse_moving_supports
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_tensor

_TRIES = 100


@dataclass(frozen=True)
class Densities:
    """A kernel's arguments: two Pyro models, or two potential functions. ``exact`` may be absent."""

    exact: Callable[..., Any] | None
    surrogate: Callable[..., Any]
    are_models: bool
    transforms: Mapping[str, Transform] | None
    init_strategy: Callable[..., Any]
    uses_gradient: bool


class ModelPair:
    """:class:`Densities` bound to the arguments of ``MCMC.run``. Each model keeps its own device."""

    def __init__(
        self, densities: Densities, args: tuple[Any, ...], kwargs: Mapping[str, Any], initial: Sites | None
    ) -> None:
        self.densities, self.args, self.kwargs = densities, args, kwargs
        require(
            densities.are_models or initial,
            "A kernel built from potential functions needs initial_params: pass them to MCMC.",
        )
        bind = partial(
            BoundModel,
            args=args,
            kwargs=kwargs,
            transforms=densities.transforms,
            prototype=None if densities.are_models else initial,
        )
        self.surrogate = bind(densities.surrogate, role="surrogate" if densities.exact else "kernel's model")
        self.exact = bind(densities.exact, role="model") if densities.exact else None
        self.tracing, self._note = True, NOT_TRACED
        if densities.are_models:
            self._inspect_surrogate(initial)
        self.surrogate.session.needs_gradient = densities.uses_gradient
        self.layout, self.transforms = self.surrogate.layout, self.surrogate.transforms

    @property
    def sampled(self) -> BoundModel:
        """The model whose posterior the draws follow."""
        return self.exact or self.surrogate

    @property
    def setup_solves(self) -> int:
        return self.exact.runs if self.exact else 0

    def _inspect_surrogate(self, initial: Sites | None) -> None:
        surrogate = self.surrogate
        surrogate.inspect(itertools.repeat(partial(or_anywhere, self.densities.init_strategy, initial)))
        if self.densities.transforms is None:
            refuse_moving_supports(surrogate.latents, surrogate.draw)
        if initial:
            shapes = {name: tuple(shape) for name, shape in surrogate.layout.shapes.items()}
            given = {name: tuple(value.shape) for name, value in initial.items()}
            require(shapes == given, f"initial_params has the shapes {given}, but the latent sites need {shapes}.")

    def starting_position(self, given: Sites | None) -> Array:
        """``given``, or a point from the init strategy, at which the surrogate is finite."""
        surrogate = self.surrogate
        evaluate: Any = partial(energy_or_nan, surrogate.energy_at)
        for _ in range(1 if given else _TRIES):
            latents = {} if given else surrogate.draw(self.densities.init_strategy)
            position = self.layout.flatten(
                given or surrogate.unconstrain({name: site["value"] for name, site in latents.items()})
            )
            tensor = to_tensor(position, self.layout.device)
            results = with_gradient(evaluate)(tensor) if self.densities.uses_gradient else [evaluate(tensor)]
            if all(part.isfinite().all() for part in results):
                return position
        raise InputError(
            "The surrogate's density or its gradient is not finite at the starting point. "
            "Check the data for NaN, and give initial_params where the model is valid."
        )

    def check_exact(self, position: Array) -> None:
        """Run the exact model once, at the start, to see that it has the surrogate's sites."""
        self._start = position
        if self.exact is not None and self.densities.are_models:
            values = self.surrogate.constrain(self.layout.sites(position))
            self.exact.inspect(partial(init_near, known) for known in itertools.chain([values], itertools.repeat({})))
            check_same_sites(self.exact.latents, self.surrogate.latents)

    def surrogate_potential(self) -> Potential:
        surrogate, note, self._note = self.surrogate, self._note, ""
        if own := surrogate.own_potential():
            return own
        if self.densities.uses_gradient:
            examples = around(self._start) if self.tracing else np.zeros((0, self.layout.size))
            return TracedPotential(surrogate.energy_at, examples, self.layout.device, note)
        traced = TracedPotential(surrogate.energy_at, around(self._start), self.layout.device)
        return (
            traced if self.tracing and not surrogate.session.calls and traced.batched else surrogate.eager_potential()
        )

    def potential_fn(self, unconstrained: Sites) -> Any:
        """The energy of the model that is sampled."""
        return self.sampled.density(unconstrained)

    def exact_potential(self) -> Potential | None:
        return None if self.exact is None else self.exact.own_potential() or self.exact.eager_potential()

    def close(self) -> None:
        for model in filter(None, (self.surrogate, self.exact)):
            model.session.close()


def or_anywhere(strategy: Callable[..., Any], start: Sites | None, site: dict[str, Any]) -> Any:
    """Pyro's default strategy draws from the prior, which an improper one cannot do."""
    try:
        return strategy(site)
    except NotImplementedError:
        require(
            start,
            f"The prior of '{site['name']}' cannot be sampled. Say where to start, as in "
            "init_strategy=pyro.infer.autoguide.init_to_value(values={...}).",
        )
        transform = biject_to(site["fn"].support)
        like = (start or {}).get(site["name"], torch.zeros(()))  # such a prior has no precision of its own
        return transform(like.new_zeros(transform.inverse_shape(site["fn"].shape())))
