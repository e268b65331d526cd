"""A user's function as a forward map."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pyro_dahmc.errors import SolverFailure, SolverUnavailable, require
from pyro_dahmc.solvers.forward import ArrayMap, stack_with_failures
from pyro_dahmc.support.arrays import Array


class BlackBox(ArrayMap):
    """A NumPy or SciPy function as a forward map, with no gradient.

    :param function: maps a float64 vector of parameters to an array of predictions, which is flattened.
        To reject the parameters, return NaN or raise :class:`~pyro_dahmc.SolverFailure`.
    :param retries: how often to try again after a ``ConnectionError`` or ``TimeoutError``, before
        raising :class:`~pyro_dahmc.SolverUnavailable`. Any other exception surfaces as itself.
    :param retry_wait: seconds before the first retry; each later wait is twice as long.
    """

    def __init__(self, function: Callable[[Array], Any], *, retries: int = 3, retry_wait: float = 1.0) -> None:
        super().__init__()
        require(callable(function), "BlackBox needs a function from a vector of parameters to predictions.")
        require(retries >= 0 and retry_wait >= 0, "retries and retry_wait must not be negative.")
        self.function, self.retries, self.retry_wait = function, retries, retry_wait
        self._size: int | None = None

    def predict(self, parameters: Array) -> Array:
        return stack_with_failures([self._solve(row) for row in parameters])

    def _solve(self, parameters: Array) -> Array | None:
        for attempt in range(self.retries + 1):
            if attempt:
                time.sleep(self.retry_wait * 2 ** (attempt - 1))
            try:
                return self._checked(self.function(parameters.copy()))
            except SolverFailure:
                return None
            except (ConnectionError, TimeoutError) as error:
                cause = error
        raise SolverUnavailable(
            f"The solver could not be reached in {self.retries + 1} tries ({cause}). "
            "Bring it back; a run with a checkpoint can then resume."
        ) from cause

    def _checked(self, result: Any) -> Array | None:
        require(result is not None, "The solver returned None. Return its predictions, or raise SolverFailure.")
        predictions = np.array(result, dtype=np.float64).ravel()
        if not np.isfinite(predictions).all():
            return None
        self._size = self._size or predictions.size
        require(
            predictions.size == self._size,
            f"The solver returned {predictions.size} values after returning {self._size}. "
            "If it stopped early, raise SolverFailure.",
        )
        return predictions
