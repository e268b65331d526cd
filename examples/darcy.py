"""Permeability from pressures in 2-D Darcy flow, with a sparse direct solver as a black box.

Usage: python examples/darcy.py. It compares the cost in solves with adaptive random-walk Metropolis.
"""

from functools import partial
from typing import Any

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyro_dahmc import BlackBox, RandomWalk, adaptive_kernel, to_arviz

CELLS, ORDERS, NOISE = 32, 7, 0.01
PARAMETERS = ORDERS**2

_waves = np.cos(np.pi * np.outer((np.arange(CELLS) + 0.5) / CELLS, np.arange(ORDERS)))
_amplitudes = 1 / (1 + np.add.outer(np.arange(ORDERS) ** 2, np.arange(ORDERS) ** 2) / 2)
_difference = sparse.diags([1.0, -1.0], [0, -1], (CELLS + 1, CELLS))
_gradient = sparse.vstack(
    [sparse.kron(_difference, sparse.eye(CELLS)), sparse.kron(sparse.eye(CELLS), _difference)]
).tocsr()


def pressures(weights: np.ndarray) -> np.ndarray:
    """Solve -div(k grad p) = 10 by finite volumes, with p = 0 around the unit square; observe 8 x 8 cells."""
    resistance = np.pad(np.exp(-_waves @ (_amplitudes * weights.reshape(ORDERS, ORDERS)) @ _waves.T), 1)
    across_faces = [resistance[1:, 1:-1] + resistance[:-1, 1:-1], resistance[1:-1, 1:] + resistance[1:-1, :-1]]
    conductance = sparse.diags(2 / np.concatenate([part.ravel() for part in across_faces]))
    field = spsolve((_gradient.T @ conductance @ _gradient).tocsc(), np.full(CELLS**2, 10 / CELLS**2))
    return field.reshape(CELLS, CELLS)[2::4, 2::4]


def model(forward: Any, data: torch.Tensor) -> None:
    weights = pyro.sample("weights", dist.Normal(data.new_zeros(PARAMETERS), 1.0).to_event(1))
    pyro.sample("pressures", dist.Normal(forward(weights), NOISE).to_event(2), obs=data)


def effective_size_and_solves(mcmc: MCMC) -> tuple[float, int]:
    draws = to_arviz(mcmc)
    return float(arviz.ess(draws)["weights"].mean()), int(draws.sample_stats["exact_solve"].sum())


def simulated_data() -> torch.Tensor:
    rng = np.random.default_rng(0)
    return torch.from_numpy(pressures(rng.standard_normal(PARAMETERS)) + NOISE * rng.standard_normal((8, 8)))


def run(draws: int = 1500, seed: int = 0) -> MCMC:
    data = simulated_data()
    pyro.set_rng_seed(seed)
    mcmc = MCMC(adaptive_kernel(model, pressures, data, budget=4000, seed=seed), draws, warmup_steps=100)
    mcmc.run(data)
    return mcmc


def compare(draws: int = 1500, random_walk_draws: int = 40_000, seed: int = 0) -> dict[str, float]:
    ours, data = run(draws, seed), simulated_data()
    ess, solves = effective_size_and_solves(ours)
    total = ours.kernel.training_solves + ours.diagnostics()["exact solves"]["chain 0"]

    # The rival gets a head start for nothing: our draws' covariance, and a point in the posterior.
    weights = ours.get_samples()["weights"]
    walk = RandomWalk(partial(model, BlackBox(pressures)), inverse_mass_matrix=weights.T.cov(), full_mass=True)
    rival = MCMC(walk, random_walk_draws, random_walk_draws // 10, initial_params={"weights": weights[-1]})
    rival.run(data)
    rate, rival_rate = ess / solves, effective_size_and_solves(rival)[0] / random_walk_draws
    return {
        "ESS per solve": rate,
        "ESS per solve, with training and warm-up": ess / total,
        "ESS per solve of the random walk": rival_rate,
        "ratio": rate / rival_rate,
        "ratio, with training and warm-up": ess / total / rival_rate,
        "solves before sampling": total - solves,
        "break-even ESS": (total - solves) / (1 / rival_rate - 1 / rate),
    }


if __name__ == "__main__":
    for name, value in compare().items():
        print(f"{name}: {value:.4g}")
