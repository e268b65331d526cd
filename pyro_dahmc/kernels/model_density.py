"""From Pyro models and potential functions to energies."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from torch import Tensor
from torch.distributions import Transform, biject_to

from pyro_dahmc.errors import require
from pyro_dahmc.kernels.observations import is_data, log_likelihood
from pyro_dahmc.kernels.pyro_private import is_plate
from pyro_dahmc.solvers.session import Session

Sites = dict[str, Tensor]


@dataclass(frozen=True)
class ModelCall:
    """A Pyro model with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    session: Session = field(default_factory=Session)

    def trace(self, handler: Any) -> Any:
        # Validation would turn a solver's NaN, which is a rejection, into an exception.
        with poutine.block(), pyro.validation_enabled(False), self.session.running():
            return poutine.trace(handler(self.model)).get_trace(*self.args, **self.kwargs)

    def sites(self, init_strategy: Callable[..., Any], role: str) -> dict[str, Any]:
        """Run the model once, check it, and return its sample sites."""

        def initial_value(site: dict[str, Any]) -> Any:
            discrete = site["fn"].support.is_discrete
            require(not discrete, f"The site '{site['name']}' of the {role} is discrete. Sum it out, or observe it.")
            return init_strategy(site)

        with torch.enable_grad():  # the model may use autograd itself
            trace = self.trace(InitMessenger(initial_value))
        sites = {}
        for name, site in trace.nodes.items():
            if site["type"] != "sample":
                continue
            if is_plate(site):
                whole = site["fn"].subsample_size in (None, site["fn"].size)
                require(whole, f"The {role} subsamples the plate '{name}'. MCMC needs all the data.")
            else:
                sites[name] = site
        require(latents_in(sites), f"The {role} has no latent sites, so there is nothing to sample.")
        return sites


def unconstraining(latents: Mapping[str, Any]) -> dict[str, Transform]:
    return {name: biject_to(site["fn"].support).inv for name, site in latents.items()}


def latents_in(sites: Mapping[str, Any]) -> dict[str, Any]:
    return {name: site for name, site in sites.items() if not site["is_observed"]}


def _device_of(distribution: Any) -> torch.device | None:
    for value in vars(distribution).values():
        if (
            device := value.device
            if torch.is_tensor(value)
            else isinstance(value, torch.distributions.Distribution) and _device_of(value)
        ):
            return device
    return None


def init_near(values: Mapping[str, Tensor], site: dict[str, Any], requires_grad: bool = False) -> Tensor | None:
    """An init strategy: the given value where it fits the site. Pyro draws the others from the prior."""
    if (value := values.get(site["name"])) is None or value.shape != site["fn"].shape():
        return None
    value = value.detach().to(_device_of(site["fn"]) or value.device)
    return value.requires_grad_(requires_grad) if site["fn"].support.check(value).all() else None


@dataclass(frozen=True)
class ModelDensity:
    """The potential function of a Pyro model, over unconstrained values."""

    call: ModelCall
    transforms: Mapping[str, Transform]

    def __call__(self, unconstrained: Sites) -> Tensor:
        return total_energy(self.terms(unconstrained)[0].values())

    def terms(self, unconstrained: Sites) -> tuple[dict[Any, Tensor], dict[str, Any]]:
        """The log density of each site and of each change of variables; and the sites that hold data."""
        values, data = dict(unconstrained), {}
        terms: dict[Any, Tensor] = {}
        for name, value in unconstrained.items():
            if name in self.transforms:
                values[name] = self.transforms[name].inv(value)
                terms[name, "jacobian"] = self.transforms[name].inv.log_abs_det_jacobian(value, values[name])
        trace = self.call.trace(poutine.condition(data=values))
        with pyro.validation_enabled(False):
            for name, site in trace.nodes.items():
                if site["type"] != "sample" or is_plate(site) or site["mask"] is False:
                    continue
                require(
                    site["is_observed"], f"The latent site '{name}' appears only for some values. Sample it always."
                )
                if name not in values and is_data(site):
                    terms[name], data[name] = log_likelihood(site), site
                else:
                    term = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
                    terms[name] = dist.util.scale_and_mask(term, site["scale"], site["mask"])
        return terms, data


def total_energy(terms: Iterable[Tensor]) -> Tensor:
    return -sum(term.sum(dtype=torch.float64) for term in terms)  # type: ignore[return-value]
