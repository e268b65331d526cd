"""An executable with an input file as the solver: a scratch folder for each solve, workers and a time-out.

Usage: python examples/external_program.py. A short awk program stands in for yours.
"""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_dahmc import BlackBox, SolverFailure, adaptive_kernel

COMMAND = ["awk", '{ for (t = 0; t < 5; t++) printf "%.17g\\n", $1 * exp(-$2 * t) > "output.txt" }', "input.txt"]


def solve(rates: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory(prefix="solve-") as folder:
        np.savetxt(Path(folder) / "input.txt", rates[None])
        finished = subprocess.run(COMMAND, cwd=folder, capture_output=True, text=True, check=False)
        if finished.returncode == 3:  # say that this is how your program reports parameters that it cannot solve for
            raise SolverFailure(finished.stderr)
        finished.check_returncode()  # anything else is a fault, which must not pass for a rejection
        return np.loadtxt(Path(folder) / "output.txt")


def model(forward: Any, data: torch.Tensor) -> None:
    rates = pyro.sample("rates", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("data", dist.Normal(forward(rates), 0.1).to_event(1), obs=data)


def run(draws: int = 1000) -> MCMC:
    data = torch.tensor([2.05, 1.17, 0.79, 0.41, 0.30])
    # At the time-out the worker is ended, and with it the program and all its children.
    solver = BlackBox(solve, workers=4, timeout=60)
    mcmc = MCMC(adaptive_kernel(model, solver, data), num_samples=draws, warmup_steps=60)
    mcmc.run(data)
    return mcmc


if __name__ == "__main__":
    run().summary()
