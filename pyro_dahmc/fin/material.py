"""What makes the fin equation nonlinear: properties that follow the temperature, and radiation.

Kirchhoff's variable, the integral of k / k0 over the temperature, makes conduction linear again. What is left acts at
each node alone, and is linearised anew at every time level.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.integrate import cumulative_trapezoid

from pyro_dahmc.support.arrays import Array

STEFAN_BOLTZMANN = 5.670374419e-8
NEWTON_LEVELS = 24  # the time levels of a steady problem, of which every second one completes a Newton step
_HOTTEST, _ENTRIES = 3000.0, 8193  # kelvin; the look-up table is continued linearly beyond
_uncounted = njit(error_model="numpy", _nrt=False)


class Tables(NamedTuple):
    """At regular steps of Kirchhoff's variable. For a linear problem the arrays are empty."""

    step: float
    kelvin: Array
    heat: Array  # the integral of c / c0
    ambient: Array  # in kelvin, at each time level
    surroundings: float  # in kelvin; NaN follows the ambient
    steady: bool


LINEAR = Tables(1.0, np.zeros(0), np.zeros(0), np.zeros(0), 0.0, False)


@dataclass(frozen=True)
class Material:
    """The tables hold pairs of kelvin and a ratio to the nominal value, and are constant past their ends."""

    zero: float  # the kelvin at which the ambient is 0
    conductivity: Any = None
    capacity: Any = None
    radiance: float = 0.0  # Stefan and Boltzmann's constant, in units of Bi; 0 without radiation
    surroundings: float | None = None

    @cached_property
    def _lookup(self) -> tuple[Array, Array, Array]:
        kelvin = np.linspace(0, _HOTTEST, 4 * _ENTRIES)
        kirchhoff, heat = (
            kelvin
            if table is None
            else cumulative_trapezoid(np.interp(kelvin, *np.transpose(table)), kelvin, initial=0)
            for table in (self.conductivity, self.capacity)
        )
        regular = np.linspace(0, kirchhoff[-1], _ENTRIES)
        return regular, np.interp(regular, kirchhoff, kelvin), np.interp(regular, kirchhoff, heat)

    def tables(self, ambient: Array, steady: bool) -> Tables:
        regular, kelvin, heat = self._lookup
        surroundings = np.nan if self.surroundings is None else float(self.surroundings)
        return Tables(float(regular[1]), kelvin, heat, self.zero + ambient, surroundings, steady)

    def kirchhoff(self, kelvin: Array) -> Array:
        return np.interp(kelvin, self._lookup[1], self._lookup[0])

    def radiated(self, excess: Array, ambient: Array) -> Array:
        """By a black body, in W/m2."""
        ambient = self.zero + ambient
        return STEFAN_BOLTZMANN * ((ambient + excess) ** 4 - (self.surroundings or ambient) ** 4)

    def fingerprint(self) -> Array:
        given = [np.ravel(table) for table in (self.conductivity, self.capacity) if table is not None]
        return np.concatenate([[self.zero, self.radiance > 0, self.surroundings or 0], *(100 * part for part in given)])


@_uncounted
def _looked_up(tables: Tables, kirchhoff: float) -> tuple[float, float, float, float]:
    """The temperature and the heat, each with its slope."""
    place = kirchhoff / tables.step
    row = int(min(place, len(tables.kelvin) - 2)) if place > 0 else 0
    warming, storing = tables.kelvin[row + 1] - tables.kelvin[row], tables.heat[row + 1] - tables.heat[row]
    kelvin, heat = tables.kelvin[row] + (place - row) * warming, tables.heat[row] + (place - row) * storing
    return kelvin, warming / tables.step, heat, storing / tables.step


# The rows of a march's ``state``: v at the two latest levels, and the linearisation at this level and at the next.
LATEST, EARLIER, MASS, NEXT_MASS, CARRIED = range(5)
STATE_ROWS = 5


@_uncounted
def linearise(scheme: Any, level: int, factors: Any, diagonal: Any, pivots: Any, state: Array) -> None:
    """Add to ``level``'s diagonal, and to the source from which the sweep makes that level's own.

    ``factors`` are the solve's capacity, emissivity and error of the ambient. Linearising about an extrapolation keeps
    the scheme of second order, and the heat that is carried on is the linearised one, so no error adds up.
    """
    if diagonal.ndim == 2:  # eight solves side by side are always linear
        return
    tables, ambient = scheme.tables, scheme.tables.ambient[level] + factors[2]
    surroundings = (ambient if np.isnan(tables.surroundings) else tables.surroundings) ** 4
    for node in range(1, scheme.nodes - 1):
        scale, half = scheme.scale[node], scheme.mass[node] * scheme.weight / 2
        storage, latest = half * factors[0], state[LATEST, node]
        about = latest if tables.steady else 3 * latest - 2 * state[EARLIER, node]
        kelvin, warming, heat, storing = _looked_up(tables, about / scale)
        cooling = diagonal[node] - scheme.diagonal[node] - storage + half
        radiating = scheme.space_basis[0, node] * factors[1]
        slope = storage * storing + (cooling + 4 * radiating * kelvin**3) * warming
        offset = scale * (storage * heat + cooling * (kelvin - ambient) + radiating * (kelvin**4 - surroundings))
        offset -= slope * about
        diagonal[node] = scheme.diagonal[node] - half + slope
        # A steady level is a Newton step, which owes nothing to the last one's source.
        pivots[3 * node + 2] = offset + (0.0 if tables.steady else pivots[3 * node + 2] + state[CARRIED, node])
        state[CARRIED, node] = offset - 2 * storage * (scale * heat - storing * about)
        state[MASS, node], state[NEXT_MASS, node] = state[NEXT_MASS, node], scheme.mass[node] * storing


@_uncounted
def remember(scheme: Any, level: int, factors: Any, values: Any, state: Array) -> None:
    """Note a finished level, and turn its ``values`` into scaled temperatures above the ambient."""
    if values.ndim == 2:
        return
    for node in range(scheme.nodes):
        state[EARLIER, node], state[LATEST, node] = state[LATEST, node] if level else values[node], values[node]
        kelvin = _looked_up(scheme.tables, values[node] / scheme.scale[node])[0]
        values[node] = scheme.scale[node] * (kelvin - scheme.tables.ambient[level] - factors[2])


@_uncounted
def begin(scheme: Any, initial: Any, state: Array) -> None:
    if initial.ndim == 2:
        return
    for node in range(scheme.nodes):
        state[EARLIER, node] = state[LATEST, node] = initial[node]
