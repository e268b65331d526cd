"""Reading Pyro's options for the mass matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import Layout, to_array


def initial_metric(inverse_mass_matrix: Any, layout: Layout) -> Metric:
    """Read a vector, a matrix, or Pyro's dictionary of blocks keyed by tuples of site names."""
    if inverse_mass_matrix is None:
        return Metric(np.ones(layout.size))
    blocks = inverse_mass_matrix
    if not isinstance(blocks, Mapping):
        blocks = {tuple(layout.shapes): blocks}
    blocks = {
        _known_sites(names, layout, "inverse_mass_matrix"): to_array(b) if torch.is_tensor(b) else np.asarray(b, float)
        for names, b in blocks.items()
    }
    diagonal = all(block.ndim == 1 for block in blocks.values())
    covariance = np.ones(layout.size) if diagonal else np.eye(layout.size)
    for names, block in blocks.items():
        index = layout.indices(names)
        require(
            block.shape in {(len(index),), (len(index), len(index))},
            f"inverse_mass_matrix has shape {block.shape}, but the sites {names} have {len(index)} unconstrained "
            "coordinates. Give one variance for each, or their covariance matrix.",
        )
        if diagonal:
            covariance[index] = block
        else:
            covariance[np.ix_(index, index)] = block if block.ndim == 2 else np.diag(block)
    problem = "inverse_mass_matrix must be finite and positive definite: give an estimate of the posterior covariance."
    require(np.isfinite(covariance).all() and (not diagonal or (covariance > 0).all()), problem)
    try:
        return Metric(np.sqrt(covariance) if diagonal else np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise InputError(problem) from None


def coupled_coordinates(full_mass: bool | list[tuple[str, ...]], layout: Layout) -> Array | None:
    """Turn HMC's ``full_mass`` into the mask that :meth:`Metric.improved` takes."""
    if not full_mass:
        return None
    groups = [tuple(layout.shapes)] if full_mass is True else full_mass
    group_of = -1 - np.arange(layout.size)
    for number, names in enumerate(groups):
        group_of[layout.indices(_known_sites(names, layout, "full_mass"))] = number
    return group_of[:, None] == group_of


def _known_sites(names: str | tuple[str, ...], layout: Layout, option: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else tuple(names)
    unknown = [name for name in names if name not in layout.shapes]
    require(not unknown, f"{option} names {unknown}, but the latent sites are {list(layout.shapes)}.")
    return names
