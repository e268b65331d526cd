"""What the sites of a Pyro model must satisfy."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import biject_to

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.support.tensors import to_array


def different_supports(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The sites whose supports differ, told by where their bijections send two fixed points."""
    different = []
    for name in first:
        one, other = (biject_to(sites[name]["fn"].support) for sites in (first, second))
        # Not ``inverse_shape``, whose first call spends half a second importing SymPy.
        shape, other_shape = one.inv(first[name]["value"]).shape, other.inv(second[name]["value"]).shape
        probes = [[sites[name]["value"].new_full(shape, level) for sites in (first, second)] for level in (-0.7, 1.3)]
        if shape != other_shape or not all(np.allclose(to_array(one(a)), to_array(other(b))) for a, b in probes):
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


def _nudged(latents: Mapping[str, Any], site: dict[str, Any]) -> Tensor | None:
    """An init strategy: every site a little away from where it was."""
    if site["name"] not in latents:  # a reparameteriser asks about the site that it replaces
        return None
    before = latents[site["name"]]
    unconstrained = biject_to(before["fn"].support).inv(before["value"])
    return biject_to(site["fn"].support)(unconstrained + 0.01 * (1 + unconstrained.abs()))


def refuse_moving_supports(latents: Mapping[str, Any], run: Callable[[Any], Mapping[str, Any]]) -> None:
    """One fixed bijection cannot cover a support that moves, and the bias would go unnoticed."""
    moved = run(partial(_nudged, latents))
    for name in moved.keys() ^ latents.keys():
        raise InputError(f"The latent site '{name}' appears only for some values. Sample it always.")
    moving = different_supports(latents, moved)
    require(
        not moving,
        f"The supports of the sites {moving} depend on other latent sites. "
        "Sample them on a fixed support, and rescale in the model.",
    )
