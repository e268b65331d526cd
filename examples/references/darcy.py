"""Writes darcy.csv: the posterior of examples/darcy.py, by HMC with exact adjoint gradients and no surrogate."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

example = runpy.run_path(str(Path(__file__).parent.parent / "darcy.py"))
CELLS, NOISE, DATA = example["CELLS"], example["NOISE"], example["simulated_data"]().numpy().ravel()
GRADIENT, SEEN = example["_gradient"], np.arange(CELLS**2).reshape(CELLS, CELLS)[2::4, 2::4].ravel()
MODES = np.kron(example["_waves"], example["_waves"]) * example["_amplitudes"].ravel()
FACES = abs(GRADIENT)
BANDS = [sparse.csr_array(GRADIENT[:, k:].multiply(GRADIENT[:, : CELLS**2 - k]).T) for k in (0, 1, CELLS)]


def energy_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
    resistance = np.exp(-MODES @ weights)
    conductance, bands = 2 / (FACES @ resistance), np.zeros((CELLS + 1, CELLS**2))
    for k, band in zip((0, 1, CELLS), BANDS, strict=True):
        bands[k, : CELLS**2 - k] = band @ conductance
    factor = cholesky_banded(bands, lower=True), True
    field = cho_solve_banded(factor, np.full(CELLS**2, 10 / CELLS**2))
    misfit = (field[SEEN] - DATA) / NOISE
    adjoint = cho_solve_banded(factor, np.bincount(SEEN, misfit / NOISE, CELLS**2))
    by_face = -(GRADIENT @ adjoint) * (GRADIENT @ field) * conductance**2 / 2
    return (misfit @ misfit + weights @ weights) / 2, weights + MODES.T @ (resistance * (FACES.T @ by_face))


def draws(count: int = 3000, steps: int = 7) -> np.ndarray:
    rng, size = np.random.default_rng(0), MODES.shape[1]
    position = minimize(energy_and_gradient, np.zeros(size), jac=True, method="L-BFGS-B", bounds=[(-4, 4)] * size).x
    hessian = np.array([energy_and_gradient(position + 1e-5 * row)[1] for row in np.eye(size)])
    hessian = (hessian - energy_and_gradient(position)[1]) / 1e-5
    root, here, chain = np.linalg.cholesky(np.linalg.inv(hessian + hessian.T) * 2), energy_and_gradient(position), []
    for _ in range(count + 200):
        start, step = rng.standard_normal(size), rng.uniform(0.18, 0.32)
        trial, there, momentum = position, here, start
        for _ in range(steps):
            momentum = momentum - step / 2 * there[1] @ root
            trial = trial + step * root @ momentum
            there = energy_and_gradient(trial)
            momentum = momentum - step / 2 * there[1] @ root
        if np.log(rng.random()) < here[0] - there[0] + (start @ start - momentum @ momentum) / 2:
            position, here = trial, there
        chain.append(position)
    return np.array(chain[200:])


if __name__ == "__main__":
    chain = draws()
    print(f"{np.diff(chain[:, 0]).astype(bool).mean():.0%} accepted")
    table = pd.DataFrame({"mean": chain.mean(0), "sd": chain.std(0)})
    table.round(4).to_csv(Path(__file__).with_suffix(".csv"), index_label="index")
