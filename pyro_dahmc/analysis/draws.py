"""A run's draws, and their statistics."""

import numpy as np

from pyro_dahmc.analysis.case import Case
from pyro_dahmc.kernels.batched import BatchedMCMC
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor

FIELD_GRID = 61, 41
STATISTICS = ["mean", "sd", "lower", "upper"]


def spread_evenly(draws: Array, count: int) -> Array:
    return draws[np.linspace(0, len(draws) - 1, min(len(draws), count)).round().astype(int)]


def describe(draws: Array) -> Array:
    """Mean, sd and the 95% interval, over the first axis. Sorting is several times quicker than ``np.quantile``."""
    ordered, (weights, ranks) = np.sort(draws, axis=0), np.modf(np.array([0.025, 0.975]) * (len(draws) - 1))
    limits = (
        (1 - weight) * ordered[rank] + weight * ordered[min(rank + 1, len(draws) - 1)]
        for weight, rank in zip(weights, ranks.astype(int), strict=True)
    )
    return np.stack([draws.mean(0), draws.std(0, ddof=1), *limits])


def draws_of(case: Case, mcmc: BatchedMCMC) -> tuple[dict[str, Array], Array]:
    """The named draws ``(chain, draw, ...)``, and the forward map's parameters ``(chain * draw, P)``."""
    samples = mcmc.get_samples(group_by_chain=True)
    return named_draws(case, to_array(samples["z"]), to_array(samples["sigma"]))


def named_draws(case: Case, z: Array, sigma: Array) -> tuple[dict[str, Array], Array]:
    named = {name: to_array(value) for name, value in case.model.unwhiten(to_tensor(z)).items()}
    z = z.reshape(-1, z.shape[-1])
    return named | {"sigma": sigma}, case.model.parameters(np.c_[np.zeros(len(z)), z])


def figures_of(draws: Array) -> dict[str, float]:
    return dict(zip(STATISTICS, map(float, describe(draws)), strict=True))
