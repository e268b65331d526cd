"""Whether a computation still gives what it gave, allowing for its precision and for jitter in its last digits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyro_dahmc.support.arrays import Array

# An absolute and a relative error. The first serves an energy whose parts cancel, and is no change of any density that
# sampling could show. The second is some roundings in float32; in float64, a solver's on another processor.
_ENERGY_ERRORS = {True: (3e-4, 2e-6), False: (1e-6, 1e-10)}
_OUTPUT_ERRORS = {True: 2e-6, False: 1e-7}
_JITTERS = 30  # times the range of four answers: a wide margin, since that range is a rough measure


def energy_tolerance(terms: Array, single_precision: bool) -> Array:
    absolute, relative = _ENERGY_ERRORS[single_precision]
    return absolute + relative * np.abs(terms)


def output_tolerance(values: Array) -> Array:
    """An output that is near zero among larger ones may be their difference, and has their rounding."""
    with np.errstate(over="ignore"):
        single_precision = bool((values == values.astype(np.float32)).all())
    return _OUTPUT_ERRORS[single_precision] * (np.abs(values) + np.median(np.abs(values)))


def repeats(compute: Callable[[], Any], earlier: Any, tolerance: Any, first: Any = None) -> bool:
    """Past ``tolerance``, three more answers show how much the computation differs from itself."""
    results, earlier = [np.asarray(compute() if first is None else first, float)], np.asarray(earlier, float)
    if not np.isfinite(earlier).all() or not np.isfinite(results[0]).all():
        return np.isfinite(earlier).all() == np.isfinite(results[0]).all()
    if results[0].shape != earlier.shape:
        return False
    if (np.abs(results[0] - earlier) <= tolerance).all():
        return True
    results += [np.broadcast_to(np.asarray(compute(), float), earlier.shape) for _ in range(3)]
    return bool(np.linalg.norm(results[0] - earlier) <= _JITTERS * np.linalg.norm(np.ptp(results, axis=0)))
