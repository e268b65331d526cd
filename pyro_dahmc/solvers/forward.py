"""Forward maps from a batch of vectors to a batch of vectors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, to_array, to_tensor


class ArrayMap(nn.Module):
    """A forward map from parameters ``(..., P)`` to predictions ``(..., N)`` that computes on arrays."""

    def predict(self, parameters: Array) -> Array:
        """Map ``(B, P)`` to ``(B, N)``. A row that failed is NaN; if all did, this may raise instead."""
        raise NotImplementedError

    def forward(self, parameters: Tensor) -> Tensor:
        predictions = self.predict(to_array(parameters).reshape(-1, parameters.shape[-1]))
        return to_tensor(predictions, parameters.device, parameters.dtype).reshape(*parameters.shape[:-1], -1)


def placement_of(forward: Any) -> tuple[torch.device, torch.dtype]:
    """The device and the precision in which a module computes."""
    state = [*forward.parameters(), *forward.buffers()] if isinstance(forward, nn.Module) else []
    single = {tensor.dtype for tensor in state if tensor.is_floating_point()} == {torch.float32}
    return state[0].device if state else CPU, torch.float32 if single else torch.float64


def predict(forward: Any, parameters: Array) -> Array:
    """Evaluate a forward map that takes batches on an array ``(B, P)``, without gradients."""
    if offers(forward, "predict"):
        return forward.predict(parameters)
    with torch.no_grad():
        return to_array(forward(to_tensor(parameters, *placement_of(forward))))


def stack_with_failures(rows: list[Array | None]) -> Array:
    """Stack predictions, with NaN for those that failed."""
    solved = [row for row in rows if row is not None]
    if not solved:
        raise SolverFailure("The solver failed for every set of parameters.")
    sizes = sorted({row.size for row in solved})
    require(len(sizes) == 1, f"The solver returned {sizes} values in different calls. It must always return as many.")
    return np.stack([np.full(sizes[0], np.nan) if row is None else row for row in rows])


def offers(forward: Any, shortcut: str) -> bool:
    """Whether ``shortcut`` stands for what calling the map does: no hook or subclass has changed that since."""
    if "forward" in getattr(forward, "__dict__", ()):
        return False
    for owner in type(forward).__mro__:
        if shortcut in vars(owner):
            return not (forward._forward_hooks or forward._forward_pre_hooks)  # noqa: SLF001, torch has no public view
        if "forward" in vars(owner):
            return False
    return False
