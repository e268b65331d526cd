"""What training leaves for the kernel, and keeping it in a checkpoint."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.sampler.target import Guide
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.surrogates.warp import network_from_weights


@dataclass(frozen=True)
class Outcome:
    surrogate: nn.Module
    guide: Guide | None
    start: Array  # a position in the posterior
    covariance: Array  # within a mode
    solves: int = 0
    hellinger: float = math.nan
    doubts: tuple[str, ...] = ()


def remembered(checkpoint: Checkpoint, train: Callable[[], Outcome]) -> Outcome:
    """What the checkpoint holds; the first time, what ``train`` returns."""
    if checkpoint.has("trained"):
        saved = checkpoint.load("trained")
        positions, energies, mixture = saved["guide"]
        guide = Guide(positions, energies, Mixture(*mixture))
        return Outcome(**saved | {"surrogate": network_from_weights(saved["surrogate"]), "guide": guide})
    if checkpoint.has("chain-0") and (chains := checkpoint.load("chain-0")["chains"])["refiner"]:
        # Format version 1 went on training in warm-up, so each chain held the weights.
        network = network_from_weights(chains["refiner"]["weights"])
        return Outcome(network, None, chains["point"][0][0], Metric(chains["tuning"][1]).dense().covariance)
    outcome = train()
    checkpoint.save("trained", vars(outcome) | {"surrogate": outcome.surrogate.state_dict()})
    return outcome
