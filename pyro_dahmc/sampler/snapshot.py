"""The state of :class:`Chains` as a tree for a checkpoint, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_dahmc.sampler.adaptation import StepSizeAdapter
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.error_model import Bias
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.potential import Point
from pyro_dahmc.sampler.proposals import Tuning
from pyro_dahmc.sampler.transition import State


def snapshot(chains: Chains) -> dict[str, Any]:
    warmup, tuning, refiner = chains.warmup, chains.transition.tuning, chains.target.refiner
    return {
        "seed": chains.seed,
        "time": chains.time,
        "point": list(chains.state.point),
        "exact_energy": chains.state.exact_energy,
        "extra_solves": chains.extra_solves,
        "tuning": [tuning.step_size, tuning.metric.root, tuning.stretch],
        "adapter": vars(warmup.adapter),
        "bias": warmup.bias and list(warmup.bias),
        "warmup_draws": np.array(warmup.draws),
        "warmup_solves": np.concatenate(warmup.solves) if warmup.solves else None,
        "refiner": refiner and refiner.state(),
    }


def restore(chains: Chains, saved: dict[str, Any]) -> None:
    warmup = chains.warmup
    chains.seed = warmup.seed = saved["seed"]
    chains.time, chains.extra_solves = saved["time"], saved["extra_solves"]
    warmup.adapter = StepSizeAdapter(**saved["adapter"])
    warmup.bias = saved["bias"] and Bias(*saved["bias"])
    warmup.draws = list(saved["warmup_draws"])
    warmup.solves = [] if saved["warmup_solves"] is None else [saved["warmup_solves"]]
    if chains.target.refiner:
        chains.target.refiner.restore(saved["refiner"])
    step_size, root, stretch = saved["tuning"]
    chains.transition = replace(
        chains.transition, surrogate=warmup.surrogate(), tuning=Tuning(step_size, Metric(root), stretch)
    )
    chains.state = State(Point(*saved["point"]), saved["exact_energy"])
