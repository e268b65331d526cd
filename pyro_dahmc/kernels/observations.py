"""Observed sites: their masks, and the log likelihood of each single observation."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to

from pyro_dahmc.errors import require
from pyro_dahmc.kernels.pyro_private import mask_of

Site = Mapping[str, Any]


def is_data(site: Site) -> bool:
    """Not a factor, a deterministic site, or what a reparameteriser leaves."""
    computed = site["infer"].get("is_auxiliary") or site["infer"].get("_deterministic")
    return (
        site["is_observed"]
        and not computed
        and torch.is_tensor(site["value"])
        and not isinstance(taken_apart(site)[0], dist.Delta)
    )


def taken_apart(site: Site) -> tuple[Any, Any, Any]:
    """The distribution of one observation, and the mask and the scale over its batch."""
    fn, mask, scale = site["fn"], True if site["mask"] is None else site["mask"], site["scale"]
    while isinstance(fn, torch.distributions.Independent | dist.MaskedDistribution):
        if isinstance(fn, dist.MaskedDistribution):
            mask = mask & mask_of(fn)
        else:
            more = (..., *[None] * fn.reinterpreted_batch_ndims)
            mask, scale = (part[more] if torch.is_tensor(part) else part for part in (mask, scale))
        fn = fn.base_dist
    return fn, mask, scale


def log_likelihood(site: Site) -> Tensor:
    """Zero where masked. A masked NaN is replaced first, since it would poison the gradient."""
    (fn, mask, scale), value = taken_apart(site), site["value"]
    if mask is False:
        return value.new_zeros(0, dtype=torch.float64)
    if mask is not True and value.is_floating_point():
        value = value.nan_to_num(0.0, 0.0, 0.0) + ~value.isfinite() * _some_value(fn, value)
    term = fn.log_prob(value, *site["args"], **site["kwargs"])
    return dist.util.scale_and_mask(term, scale, None if mask is True else mask)


def _some_value(fn: Any, like: Tensor) -> Any:
    with suppress(NotImplementedError):
        return biject_to(fn.support)(torch.zeros_like(like)).detach() if not fn.event_dim else 0.0
    return 0.0


def unmasked(site: Site, values: Tensor) -> Tensor:
    """The entries of ``values``, one for each observation, that count. With a mask they come in one row."""
    mask = taken_apart(site)[1]
    if mask is True:
        return values
    return (
        values[torch.as_tensor(mask, device=values.device).expand(_batch_shape(site))]
        if mask is not False
        else values.new_zeros(0)
    )


def _batch_shape(site: Site) -> tuple[int, ...]:
    (fn, mask, _), value = taken_apart(site), site["value"]
    return np.broadcast_shapes(
        fn.batch_shape, value.shape[: value.ndim - len(fn.event_shape)], getattr(mask, "shape", ())
    )


def observed_values(site: Site) -> Tensor:
    fn, mask, _ = taken_apart(site)
    return site["value"] if mask is True else unmasked(site, site["value"].expand(*_batch_shape(site), *fn.event_shape))


def repeated_data(site: Site) -> int:
    """How many more terms the likelihood has than there are observations."""
    fn, value = taken_apart(site)[0], site["value"]
    return math.prod(np.broadcast_shapes(fn.batch_shape + fn.event_shape, value.shape)) - value.numel()


def check_observed(name: str, site: Site, role: str) -> None:
    bad = int((~observed_values(site).isfinite()).sum())
    require(not bad, f"The data at site '{name}' of the {role} hold {bad} non-finite values. Drop or mask them.")
