"""Sensor readings over time."""

from dataclasses import dataclass

import numpy as np

from pyro_dahmc.support.arrays import Array


@dataclass(frozen=True)
class Measurements:
    """Readings ``(time, sensor)``, with NaN where one is missing. Times start at 0; both axes ascend."""

    times: Array
    positions: Array
    values: Array
    ambient: Array  # one for each time
    power: Array | None = None  # likewise, of a heater
    start: float = 0.0  # the first time, in seconds from the table's first row


def rows_every(times: Array, usable: Array, every: float | None) -> Array:
    """The rows to observe: after the first, the earliest usable one at or past each multiple of ``every``."""
    rows = np.flatnonzero(usable & (times > 0))
    if not every:
        return rows
    slots, first = np.unique(np.floor(times[rows] / every + 1e-6), return_index=True)
    return rows[first[slots > 0]]
