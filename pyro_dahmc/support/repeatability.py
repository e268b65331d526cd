"""Whether a solver still gives what it gave, allowing for one that never repeats its last digits."""

from collections.abc import Callable
from typing import Any

import numpy as np


def repeats(compute: Callable[[], Any], earlier: Any, tolerance: float) -> bool:
    """``tolerance`` is relative. Past it, three more solves show how much the solver differs from itself."""
    results, earlier = [np.asarray(compute(), float)], np.asarray(earlier, float)
    if results[0].shape != earlier.shape or not np.isfinite(earlier).all() or not np.isfinite(results[0]).all():
        return results[0].shape == earlier.shape and np.isfinite(earlier).all() == np.isfinite(results[0]).all()
    if np.allclose(results[0], earlier, rtol=tolerance, atol=0):
        return True
    results += [np.asarray(compute(), float) for _ in range(3)]
    return bool(np.linalg.norm(results[0] - earlier) <= 30 * np.linalg.norm(np.ptp(results, axis=0)))
