"""Whether two ways to compute a function agree."""

import math
from collections.abc import Sequence

import numpy as np

from pyro_dahmc.support.arrays import Array

_ENERGY = 0.005  # an error that changes a density by half a percent
_RELATIVE = 1e-3  # room for float32 and for another order of summation
_GRADIENT = 0.05  # an error in a gradient costs only acceptance, and near a mode the gradient is mostly rounding
_ROUNDING = 1e-13
_NO_DENSITY = 1e30  # near float32's limit, one way may overflow where the other does not


def finite_rows(batches: Sequence[Array]) -> Array:
    return np.all([np.isfinite(part).reshape(len(part), -1).all(1) for part in batches], axis=0)


class Agreement:
    """A result with one number for each point is an energy. It is judged by its difference from the lowest so far,
    so that a constant term neither counts as an error nor hides one."""

    def __init__(self) -> None:
        self.lowest, self.offset = math.inf, 0.0

    @np.errstate(all="ignore")
    def holds(self, found: Sequence[Array], wanted: Sequence[Array]) -> bool:
        if [part.shape for part in found] != [part.shape for part in wanted]:
            return False
        rows, ours = (finite_rows([np.where(np.abs(p) < _NO_DENSITY, p, np.nan) for p in s]) for s in (wanted, found))
        return bool((rows == ours).all()) and all(
            self._energies(one[rows], other[rows])
            if other.ndim == 1
            else _vectors(one[rows], other[rows], _GRADIENT if index else _RELATIVE)
            for index, (one, other) in enumerate(zip(found, wanted, strict=True))
            if rows.any()
        )

    def _energies(self, found: Array, wanted: Array) -> bool:
        energies, errors = np.r_[wanted, self.lowest], np.r_[found - wanted, self.offset]
        self.lowest, self.offset = energies.min(), errors[energies.argmin()]
        allowed = _ENERGY + _RELATIVE * (energies - self.lowest) + _ROUNDING * np.abs(energies)
        return bool((np.abs(errors - self.offset) <= allowed).all())


def _vectors(found: Array, wanted: Array, share: float) -> bool:
    found, wanted = found.reshape(len(found), -1), wanted.reshape(len(wanted), -1)
    return bool((np.abs(found - wanted) <= share * (0.1 + np.abs(wanted).max(1, keepdims=True))).all())
