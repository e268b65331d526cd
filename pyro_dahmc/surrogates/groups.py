"""A forward map that is several small ones side by side, as when a model calls its solver once for each subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyro_dahmc.support.arrays import Array


class Group(NamedTuple):
    """Members that are the same function. Each row holds one member's places among all inputs, or all outputs."""

    inputs: Array
    outputs: Array
    log_likelihood: bool = False  # whether the outputs are terms of one, and no predictions

    def inputs_in(self, parameters: Array) -> Array:
        """A row for each member in each row of ``parameters``."""
        return parameters[:, self.inputs].reshape(-1, self.inputs.shape[1])

    def outputs_in(self, predictions: Array) -> Array:
        return predictions[:, self.outputs].reshape(-1, self.outputs.shape[1])


def one_group(inputs: int, outputs: int) -> Group:
    return Group(np.arange(inputs)[None], np.arange(outputs)[None])


class SideBySide(nn.Module):
    takes_batches = True
    order: Tensor

    def __init__(self, parts: Sequence[nn.Module], inputs: Sequence[Array], order: Array) -> None:
        super().__init__()
        self.parts = nn.ModuleList(parts)
        self.register_buffer("order", torch.from_numpy(np.array(order)))
        for number, places in enumerate(inputs):
            self.register_buffer(f"inputs{number}", torch.from_numpy(np.array(places)))

    def forward(self, parameters: Tensor) -> Tensor:
        results = [
            part(parameters[..., self.get_buffer(f"inputs{number}")]).flatten(-2)
            for number, part in enumerate(self.parts)
        ]
        return torch.cat(results, -1)[..., self.order]


def joined(parts: Sequence[nn.Module], groups: Sequence[Group]) -> nn.Module:
    if len(groups) == len(groups[0].inputs) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([group.outputs.ravel() for group in groups]))
    return SideBySide(parts, [group.inputs for group in groups], order)
