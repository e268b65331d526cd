"""Forward maps that are written in NumPy, or run somewhere else."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_dahmc.errors import SolverFailure, SolverUnavailable, require
from pyro_dahmc.infer.arrays import Array, to_array, to_tensor


class ArrayMap(nn.Module):
    """A forward map from parameters ``(..., P)`` to predictions ``(..., N)`` that computes on arrays."""

    #: How many solves are worth doing in one call. A checkpoint can only be saved between calls.
    batch_size = 1

    def predict(self, parameters: Array) -> Array:
        """Map ``(B, P)`` to ``(B, N)``. A row that failed is NaN; if all did, this may raise instead."""
        raise NotImplementedError

    def forward(self, parameters: Tensor) -> Tensor:
        predictions = self.predict(to_array(parameters).reshape(-1, parameters.shape[-1]))
        return to_tensor(predictions, parameters.device, parameters.dtype).reshape(*parameters.shape[:-1], -1)


def predict(forward: Callable[[Tensor], Tensor], parameters: Array) -> Array:
    """Evaluate any forward map on an array ``(B, P)``, without gradients."""
    if isinstance(forward, ArrayMap):
        return forward.predict(parameters)
    state = [*forward.parameters(), *forward.buffers()] if isinstance(forward, nn.Module) else []
    floating = [tensor for tensor in state if tensor.is_floating_point()]
    dtype = torch.float32 if floating and all(t.dtype == torch.float32 for t in floating) else torch.float64
    with torch.no_grad():
        return to_array(forward(to_tensor(parameters, state[0].device if state else torch.device("cpu"), dtype)))


def stack_with_failures(rows: list[Array | None]) -> Array:
    """Stack predictions, with NaN for those that failed."""
    solved = [row for row in rows if row is not None]
    if not solved:
        raise SolverFailure("The solver failed for every set of parameters.")
    sizes = sorted({row.size for row in solved})
    require(len(sizes) == 1, f"The solver returned {sizes} values in different calls. It must always return as many.")
    return np.stack([np.full(sizes[0], np.nan) if row is None else row for row in rows])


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


class LinearMap(nn.Module):
    """The tangent of a forward map at ``centre``. ``slope`` is the transposed Jacobian, ``(P, N)``."""

    centre: Tensor
    value: Tensor
    slope: Tensor

    def __init__(self, centre: Array, value: Array, slope: Array) -> None:
        super().__init__()
        for name, array in ("centre", centre), ("value", value), ("slope", slope):
            self.register_buffer(name, to_tensor(array))

    def forward(self, parameters: Tensor) -> Tensor:
        offset = parameters.to(self.centre) - self.centre
        return (self.value + offset @ self.slope).to(parameters)

    def arrays(self) -> tuple[Array, Array, Array]:
        return to_array(self.centre), to_array(self.value), to_array(self.slope)

    def array_adjoint(self) -> Any:
        centre, value, slope = self.arrays()
        return lambda parameters: (value + (parameters - centre) @ slope, slope.__matmul__)
