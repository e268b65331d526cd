"""An executable with an input file as the solver, with workers and a time-out.

Usage: python examples/external_program.py. A short awk program, in the folder beside this file, stands in for yours.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_dahmc import BlackBox, Program, adaptive_kernel


def read(folder: Path) -> np.ndarray:
    return np.loadtxt(folder / "output.txt")


def model(program: Any, data: torch.Tensor) -> None:
    rates = pyro.sample("rates", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("data", dist.Normal(program(rates=rates), 0.1).to_event(1), obs=data)


def run(draws: int = 1000) -> MCMC:
    data = torch.tensor([2.05, 1.17, 0.79, 0.41, 0.30])
    program = Program(["awk", "-f", "decay.awk", "input.txt"], Path(__file__).with_name("decay"), read)
    solver = BlackBox(program, workers=4, timeout=60)  # at the time-out the program is ended, with its children
    mcmc = MCMC(adaptive_kernel(model, solver, data), num_samples=draws, warmup_steps=60)
    mcmc.run(data)
    return mcmc


if __name__ == "__main__":
    run().summary()
