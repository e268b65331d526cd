"""What training may spend, and when it may stop."""

from dataclasses import dataclass

import torch

from pyro_dahmc import tuning
from pyro_dahmc.support.tensors import CPU


@dataclass(frozen=True)
class Plan:
    """What is ``None`` follows the problem. ``goal`` is a share of second-stage rejections."""

    budget: int
    exact: bool = True
    goal: float = tuning.GOAL
    shape: tuple[int, int] | None = None  # width and depth
    steps: int | None = None
    round_size: int | None = None  # fixed, and large, for a solver that costs little beside the training
    warped: bool = False  # whether inputs may be put on another scale
    calls: int = 1  # of the solver, in one solve of the model
    device: torch.device = CPU
    remedy: str = "Raise budget"
