"""What training leaves for the kernel, and keeping it in a checkpoint."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.sampler.target import Pilot
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.surrogates.weights import from_weights


@dataclass(frozen=True)
class Outcome:
    surrogate: nn.Module
    pilot: Pilot | None
    start: Array  # a position in the posterior
    covariance: Array  # within a mode
    solves: int = 0
    hellinger: float = math.nan
    doubts: tuple[str, ...] = ()
    calls: int | None = None  # of the solver, where a store makes that differ from the solves
    coarse_calls: int = 0


def remembered(checkpoint: Checkpoint, train: Callable[[], Outcome]) -> Outcome:
    """What the checkpoint holds; the first time, what ``train`` returns."""
    if checkpoint.has("trained"):
        saved = checkpoint.load("trained")
        positions, energies, mixture = saved.pop("guide")
        pilot = Pilot(positions, energies, Mixture(*mixture))
        return Outcome(**saved | {"surrogate": from_weights(saved["surrogate"]), "pilot": pilot})
    if checkpoint.has("chain-0") and (chains := checkpoint.load("chain-0")["chains"])["refiner"]:
        # Format version 1 went on training in warm-up, so each chain held the weights.
        network = from_weights(chains["refiner"]["weights"])
        return Outcome(network, None, chains["point"][0][0], Metric(chains["tuning"][1]).dense().covariance)
    outcome = train()
    saved = vars(outcome) | {"surrogate": outcome.surrogate.state_dict()}
    checkpoint.save("trained", {"guide": saved.pop("pilot"), **saved})
    return outcome
