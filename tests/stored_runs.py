"""The programs that wrote the checkpoints in ``data/formats``. They use public names only, and must not change."""

import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_dahmc import BatchedMCMC, BlackBox, Checkpoint, DelayedAcceptanceHMC, adaptive_kernel

READINGS = torch.tensor([2.05, 1.17, 0.79, 0.41, 0.30], dtype=torch.float64)
WARMUP = 60


class Decay:
    """A solver that keeps what it was asked, and can be interrupted."""

    def __init__(self, stop_at=math.inf):
        self.asked, self.stop_at = [], stop_at

    def __call__(self, rates):
        if len(self.asked) >= self.stop_at:
            raise KeyboardInterrupt
        self.asked.append(rates.copy())
        return rates[0] * np.exp(-rates[1] * np.arange(5))


def model(forward, data):
    rates = pyro.sample("rates", dist.LogNormal(data.new_zeros(2), 1.0).to_event(1))
    pyro.sample("data", dist.Normal(forward(rates), 0.1).to_event(1), obs=data)


def rough(rates):
    return 1.02 * rates[0] * torch.exp(-rates[1] * torch.arange(5))


def adaptive(solver, folder, draws):
    kernel = adaptive_kernel(model, solver, READINGS, budget=200, progress=False, checkpoint=Checkpoint(folder, True))
    return MCMC(kernel, draws, WARMUP, disable_progbar=True)


def _kernel(solver, folder):
    exact, surrogate = partial(model, BlackBox(solver)), partial(model, rough)
    return DelayedAcceptanceHMC(exact, surrogate, checkpoint=Checkpoint(folder, True))


def plain(solver, folder, draws):
    return MCMC(_kernel(solver, folder), draws, WARMUP, disable_progbar=True)


def batched(solver, folder, draws):
    return BatchedMCMC(_kernel(solver, folder), draws, WARMUP, num_chains=2, disable_progbar=True)


#: Each stored folder, with its program and the number of solves after which it was interrupted.
PROGRAMS = {
    "adaptive_in_training": (adaptive, 150),
    "adaptive_in_warmup": (adaptive, 225),
    "adaptive_in_sampling": (adaptive, 275),
    "plain_kernel": (plain, 70),
    "batched": (batched, 140),
}

BODY_RUN = {
    "body": {"shape": "rod", "diameter": 0.01, "density": 7800, "specific_heat": 480, "conductivity": 50},
    "positions": [0, 0.02, 0.04, 0.06, 0.08, 0.1],
    "ambient": 21,
    "every": 90,
    "prior": {"h_sd": 60, "degree": 1},
    "solver": {"nt": 61, "nx": 21},
    "surrogate": {"width": 8, "steps": 40, "solves": 200},
    "mcmc": {"num_chains": 2, "num_samples": 12, "warmup_steps": 20},
    "progress": False,
}
