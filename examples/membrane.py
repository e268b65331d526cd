"""Aristoff and Bangerth's membrane (arXiv:2102.07263): 64 stiffnesses from 169 deflections, with a black box.

Usage: python examples/membrane.py FOLDER, where FOLDER holds the benchmark's measurements.txt.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from scipy import sparse
from scipy.linalg import solveh_banded

from pyro_dahmc import adaptive_kernel

BLOCKS, SENSORS, NOISE = 8, 13, 0.05


class Deflections:
    """Solve -div(a grad u) = 10 with u = 0 on the edge, by bilinear elements, and read u at the sensors."""

    def __init__(self, cells: int = 32) -> None:
        inner, corners = cells - 1, [(0, 0), (1, 0), (0, 1), (1, 1)]
        x, y = (axis.ravel() for axis in np.meshgrid(np.arange(cells), np.arange(cells)))
        block, entries = x * BLOCKS // cells + BLOCKS * (y * BLOCKS // cells), []
        for a in corners:
            for b in corners:
                coupling = (2 / 3, -1 / 6, -1 / 3)[abs(a[0] - b[0]) + abs(a[1] - b[1])]
                nodes = np.array([x + a[0], y + a[1], x + b[0], y + b[1]]) - 1
                row, column = nodes[0] + inner * nodes[1], nodes[2] + inner * nodes[3]
                keep = ((nodes >= 0) & (nodes < inner)).all(0) & (row >= column)
                entries.append((np.full(keep.sum(), coupling), ((row - column) * inner**2 + column)[keep], block[keep]))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        # From the blocks' stiffnesses to the lower bands of the matrix.
        self.assembly = sparse.csr_array((values, (rows, columns)), shape=((inner + 2) * inner**2, BLOCKS**2))
        places = np.arange(1, SENSORS + 1)[:, None] / (SENSORS + 1) * cells
        self.cells, self.hats = cells, np.maximum(1 - np.abs(places - np.arange(1, cells)), 0)

    def __call__(self, stiffness: np.ndarray) -> np.ndarray:
        inner = self.cells - 1
        bands = (self.assembly @ stiffness).reshape(inner + 2, -1)
        field = solveh_banded(bands, np.full(inner**2, 10 / self.cells**2), lower=True).reshape(inner, inner)
        return (self.hats @ field.T @ self.hats.T).ravel()


deflections = Deflections()


def model(forward: Any, data: torch.Tensor) -> None:
    log_stiffness = pyro.sample("log_stiffness", dist.Normal(data.new_full((BLOCKS**2,), 4.0), 2.0).to_event(1))
    pyro.sample("deflections", dist.Normal(forward(log_stiffness.exp()), NOISE).to_event(1), obs=data)


def run(folder: str, draws: int = 8000, seed: int = 0, coarse: bool = False) -> MCMC:
    data = torch.from_numpy(np.loadtxt(Path(folder) / "measurements.txt").ravel())
    kernel = adaptive_kernel(
        model, deflections, data, budget=31_000, seed=seed, coarse=Deflections(16) if coarse else None
    )
    pyro.set_rng_seed(seed)
    mcmc = MCMC(kernel, num_samples=draws, warmup_steps=100)
    mcmc.run(data)
    return mcmc


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    run(sys.argv[1]).summary()
