"""From Pyro models and potential functions to potentials over flat positions."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.kernels.pyro_private import is_plate
from pyro_dahmc.sampler.potential import Potential, TorchPotential
from pyro_dahmc.support.tensors import Layout

Sites = dict[str, Tensor]
PotentialFn = Callable[[Sites], Tensor]


@dataclass(frozen=True)
class Call:
    """A Pyro model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def trace(self, handler: Any) -> Any:
        # Validation would turn a solver's NaN, which is a rejection, into an exception.
        with poutine.block(), pyro.validation_enabled(False):
            return poutine.trace(handler(self.model)).get_trace(*self.args, **self.kwargs)

    def latents(self, init_strategy: Callable[..., Any], role: str) -> dict[str, Any]:
        """Run the model once without gradients, check it, and return its latent sites."""

        def initial_value(site: dict[str, Any]) -> Any:
            discrete = site["fn"].support.is_discrete
            require(not discrete, f"The site '{site['name']}' of the {role} is discrete. Sum it out, or observe it.")
            return init_strategy(site)

        with torch.no_grad():
            trace = self.trace(InitMessenger(initial_value))
        latents = {}
        for name, site in trace.nodes.items():
            if site["type"] != "sample":
                continue
            if is_plate(site):
                whole = site["fn"].subsample_size in (None, site["fn"].size)
                require(whole, f"The {role} subsamples the plate '{name}'. MCMC needs all the data.")
            elif site["is_observed"]:
                _check_observed(name, site, role)
            else:
                latents[name] = site
        require(latents, f"The {role} has no latent sites, so there is nothing to sample.")
        return latents


def _check_observed(name: str, site: dict[str, Any], role: str) -> None:
    computed = site["infer"].get("is_auxiliary") or site["infer"].get("_deterministic")
    masked = site["mask"] is not None or isinstance(site["fn"], pyro.distributions.MaskedDistribution)
    if torch.is_tensor(site["value"]) and not computed and not masked:
        bad = int((~site["value"].isfinite()).sum())
        require(not bad, f"The data at site '{name}' of the {role} hold {bad} non-finite values. Drop or mask them.")


def unconstraining(latents: Mapping[str, Any]) -> dict[str, Transform]:
    return {name: biject_to(site["fn"].support).inv for name, site in latents.items()}


def different_supports(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The sites whose supports differ, told by where their bijections send two fixed points."""
    different = []
    for name, site in first.items():
        one, other = (biject_to(sites[name]["fn"].support) for sites in (first, second))
        shape = one.inverse_shape(site["value"].shape)
        probes = [site["value"].new_full(shape, level) for level in (-0.7, 1.3)]
        if shape != other.inverse_shape(site["value"].shape) or not all(
            torch.allclose(one(probe).double(), other(probe).double()) for probe in probes
        ):
            different.append(name)
    return different


def check_same_sites(exact: Mapping[str, Any], surrogate: Mapping[str, Any]) -> None:
    require(
        exact.keys() == surrogate.keys(),
        f"The model and the surrogate need the same latent sites, but only the model has "
        f"{sorted(exact.keys() - surrogate.keys())} and only the surrogate has "
        f"{sorted(surrogate.keys() - exact.keys())}.",
    )
    for name in exact:
        shapes = [tuple(sites[name]["value"].shape) for sites in (exact, surrogate)]
        require(
            shapes[0] == shapes[1],
            f"The site '{name}' has shape {shapes[0]} in the model and {shapes[1]} in the surrogate. Make them equal.",
        )
    different = different_supports(exact, surrogate)
    require(
        not different,
        f"The sites {different} have different supports in the model and the surrogate. Give both the same priors.",
    )


def init_near(values: Mapping[str, Tensor], site: dict[str, Any]) -> Tensor | None:
    """An init strategy: the given value where it fits the site, else a draw from the prior."""
    value = values.get(site["name"])
    fits = value is not None and value.shape == site["fn"].shape() and site["fn"].support.check(value).all()
    return value if fits else site["fn"].sample()


@dataclass(frozen=True)
class TracedDensity:
    """The potential function of a Pyro model, over unconstrained values."""

    call: Call
    transforms: Mapping[str, Transform]

    def __call__(self, unconstrained: Sites) -> Tensor:
        values = {}
        log_density: Any = 0.0
        for name, value in unconstrained.items():
            transform = self.transforms.get(name)
            values[name] = value if transform is None else transform.inv(value)
            if transform is not None:
                jacobian = transform.inv.log_abs_det_jacobian(value, values[name])
                log_density = log_density + jacobian.sum(dtype=torch.float64)
        trace = self.call.trace(poutine.condition(data=values))
        with pyro.validation_enabled(False):
            for name, site in trace.nodes.items():
                if site["type"] != "sample" or is_plate(site):
                    continue
                if not site["is_observed"]:
                    raise InputError(f"The latent site '{name}' appears only for some values. Sample it always.")
                term = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
                term = pyro.distributions.util.scale_and_mask(term, site["scale"], site["mask"])
                log_density = log_density + term.sum(dtype=torch.float64)
        return -log_density


class FlatFunction:
    """A potential function of sites, as a function of one flat tensor. Declared failures give NaN."""

    def __init__(self, function: PotentialFn, layout: Layout) -> None:
        self.function, self.layout = function, layout

    def __call__(self, position: Tensor) -> Tensor:
        try:
            energy = self.function(self.layout.unflatten(position))
        except (SolverFailure, torch.linalg.LinAlgError):
            return position.new_full((), math.nan)
        return energy if torch.is_tensor(energy) else position.new_tensor(float(energy))


def general_potential(function: PotentialFn, layout: Layout, jit: "Jit | None" = None) -> Potential:
    flat = FlatFunction(function, layout)
    return TorchPotential(jit.wrap(flat) if jit else flat, layout.device, batched=False)


@dataclass(frozen=True)
class Jit:
    """HMC's JIT options. They apply to the surrogate only."""

    options: Mapping[str, Any] | None
    ignore_warnings: bool

    def wrap(self, function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        traced: list[Any] = []

        def compiled(position: Tensor) -> Tensor:
            if not traced:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", DeprecationWarning)
                    if self.ignore_warnings:
                        warnings.simplefilter("ignore", torch.jit.TracerWarning)
                    options = {"check_trace": False, **(self.options or {})}
                    traced.append(torch.jit.trace(lambda value: function(value), position.detach(), **options))
            try:
                return traced[0](position)
            except RuntimeError:
                # The JIT hides an exception's type; the plain function rejects or raises as it should.
                return function(position)

        return compiled
