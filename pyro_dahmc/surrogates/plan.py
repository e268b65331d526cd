"""What training may spend, and when it may stop."""

from dataclasses import dataclass

import torch

from pyro_dahmc.support.tensors import CPU


@dataclass(frozen=True)
class Plan:
    """What is ``None`` follows the problem. ``goal`` is a share of second-stage rejections."""

    budget: int
    exact: bool = True
    goal: float = 0.05
    shape: tuple[int, int] | None = None  # width and depth
    steps: int | None = None
    round_size: int | None = None
    any_model: bool = False  # a user's, which gets warped inputs and, if its prior is small, a map of it
    device: torch.device = CPU
    remedy: str = "Raise budget"
