"""The one training loop: seeded step by step, and saved as it goes."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.progress_bars import progress_bar
from pyro_dahmc.surrogates.soap import Soap

Loss = Callable[[np.random.Generator], Tensor]
_LONGEST_GRADIENT = 1e3


def _clip(parameters: list[Any]) -> bool:
    """Limit the gradient's length, and say whether it is finite."""
    length = math.sqrt(torch.cat([parameter.grad.ravel() for parameter in parameters]).square_().sum())
    for parameter in parameters if length > _LONGEST_GRADIENT else ():
        parameter.grad *= _LONGEST_GRADIENT / length
    return math.isfinite(length)


@dataclass
class Trainer:
    """``observer`` is called after every step, with the stage's name and the loss."""

    seed: int = 0
    checkpoint: Checkpoint = field(default_factory=lambda: Checkpoint(None))
    progress: bool = False
    optimiser: str = "soap"
    observer: Callable[[str, float], None] | None = None

    def rng(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])

    def train(
        self, stage: str, network: nn.Module, loss: Loss, steps: int, rates: tuple[float, float], data: Any = None
    ) -> None:
        """Lower ``loss``, at a learning rate that falls from the first of ``rates`` to the second.

        A stage is saved under a digest of its start and its ``data``, so a resumed run finds only its own.
        """
        optimiser: Any = (torch.optim.Adam if self.optimiser == "adam" else Soap)(network.parameters())
        part = "training-" + digest([stage, self.seed, steps, rates, network.state_dict(), data])[:16]
        first = 0
        if self.checkpoint.has(part):
            saved = self.checkpoint.load(part)
            first = saved["steps"]
            network.load_state_dict(saved["network"])
            if first < steps:
                optimiser.load_state_dict(saved["optimiser"])
        parameters = list(network.parameters())
        network.requires_grad_(True)
        for step in progress_bar(range(first, steps), stage, self.progress, leave=False):
            for group in optimiser.param_groups:
                group["lr"] = self._rate(step / steps, step, rates)
            for parameter in parameters:
                parameter.grad = None
            with torch.enable_grad():
                value = loss(np.random.default_rng([self.seed, step, *stage.encode()]))
                # The logarithm keeps the gradient's size, and so the optimiser's epsilon, in proportion.
                value.log().backward()
            if _clip(parameters):
                # Adam makes its state on torch's default device.
                with parameters[0].device if self.optimiser == "adam" else nullcontext():
                    optimiser.step()
            if self.observer:
                self.observer(stage, value.item())
            if step + 1 == steps or self.checkpoint.due():
                state = optimiser.state_dict() if step + 1 < steps else None
                self.checkpoint.save(part, {"steps": step + 1, "network": network.state_dict(), "optimiser": state})
        network.requires_grad_(False).zero_grad()

    def _rate(self, share: float, step: int, rates: tuple[float, float]) -> float:
        first, last = rates
        falling = first * (last / first) ** share if self.optimiser == "adam" else first + (last - first) * share
        return min(1.0, (step + 1) / 20) * falling  # a fresh optimiser's first steps would undo earlier training
