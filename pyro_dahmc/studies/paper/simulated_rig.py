"""A rod with every error that the model allows for, solved by the method of lines and not by the package's solver."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from pyro_dahmc.analysis.body_case import uncertainty_of
from pyro_dahmc.analysis.settings import Settings
from pyro_dahmc.analysis.units import from_body, volume_per_area
from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array

_DURATION, _ROWS, _CELLS, _SWITCH = 2400.0, 241, 150, 400.0


class SimulatedRig(NamedTuple):
    frame: pd.DataFrame
    truth: dict[str, float]


def simulate_body(settings: Settings, rng: np.random.Generator, variation: float = 0.0) -> SimulatedRig:
    """A heater at one end goes on and off. h comes from its prior, and rises along the rod by ``variation``."""
    body: Any = settings.body
    positions = np.array(settings.data.positions, float)
    require(
        body.shape != "disc" and len(positions) >= 3,
        "The simulated rig is a rod or a bar with three or more data.positions.",
    )
    span, count = np.ptp(positions), len(positions)
    sds = uncertainty_of(settings, positions, span)
    mean, sd = sds.mean_and_sd(count)
    errors = mean + sd * rng.standard_normal(len(sd))
    offset, gain, moved = errors[: 3 * count].reshape(3, count)
    conductivity, per_biot = (
        body.conductivity * math.exp(errors[-1]),
        from_body(body, *positions[[0, -1]]).h_per_biot or 1.0,
    )
    h = (
        settings.prior.mean * per_biot
        + (settings.prior.h_sd or (settings.prior.sd or 49) * per_biot) * rng.standard_normal()
    )

    step = 1.25 * span / _CELLS
    x = positions[0] - 0.04 * span + step * (np.arange(_CELLS) + 0.5)
    local = h * (1 + variation * (2 * (x - positions[0]) / span - 1))
    capacity, power = body.density * body.specific_heat, 250 * body.conductivity  # W/m2
    flow = np.diff(np.eye(_CELLS), axis=0)
    matrix = (-conductivity / step**2 * flow.T @ flow - np.diag(local) / volume_per_area(body)) / capacity
    times, fields = np.linspace(0, _DURATION, _ROWS), [np.zeros((1, _CELLS))]
    for index, start in enumerate(np.arange(0, _DURATION, _SWITCH)):
        source = np.eye(_CELLS)[0] * power * (index % 2 == 0) / step / capacity
        inside = times[(times > start) & (times <= start + _SWITCH)]
        solution = solve_ivp(
            lambda _, u, source=source: matrix @ u + source,
            (start, start + _SWITCH),
            fields[-1][-1],
            "Radau",
            inside,
            jac=matrix,
            rtol=1e-6,
            atol=1e-6,
        )
        fields.append(solution.y.T)
    field = np.vstack(fields)
    noise = 0.05 * rng.standard_normal((_ROWS, count)) + 0.03 * _slow_noise(rng, count, math.exp(-times[1] / 80))
    readings = (1 + gain) * (CubicSpline(x, field, axis=1)(positions + moved) + errors[-2]) + offset + noise
    weights = np.abs(field).mean(0) * ((x > positions[0] + moved[0]) & (x < positions[-1] + moved[-1]))
    truth = {"h_effective": float(np.average(local, weights=weights)), "conductivity": conductivity}
    return SimulatedRig(
        pd.DataFrame(settings.data.ambient + readings, pd.Index(times, name="time")).add_prefix("TC"), truth
    )


def _slow_noise(rng: np.random.Generator, count: int, decay: float) -> Array:
    rows = rng.standard_normal((_ROWS, count))
    for row in range(1, _ROWS):
        rows[row] = decay * rows[row - 1] + math.sqrt(1 - decay**2) * rows[row]
    return rows
