"""The state of :class:`Chains` as a tree for a checkpoint, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_dahmc.sampler.adaptation import StepSizeAdapter
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.error_model import Bias
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.sampler.pool import Pool, Stirring
from pyro_dahmc.sampler.potential import Point
from pyro_dahmc.sampler.proposals import Tuning
from pyro_dahmc.sampler.statistics import upgraded
from pyro_dahmc.sampler.transition import State
from pyro_dahmc.support.arrays import Array


def snapshot(chains: Chains) -> dict[str, Any]:
    warmup, tuning, refiner = chains.warmup, chains.transition.tuning, chains.target.refiner
    return {
        "seed": chains.seed,
        "time": chains.time,
        "point": list(chains.state.point),
        "exact_energy": chains.state.exact_energy,
        "extra_solves": chains.extra_solves,
        "setbacks": [chains.lookahead.transitions, chains.lookahead.setbacks],
        "tuning": [tuning.step_size, tuning.metric.root, tuning.stretch],
        "adapter": vars(warmup.adapter),
        "bias": warmup.bias and list(warmup.bias),
        "warmup_draws": np.array(warmup.draws),
        "warmup_solves": np.concatenate(warmup.solves) if warmup.solves else None,
        "refiner": refiner and refiner.state(),
        "pool": chains.pool and {name: value for name, value in vars(chains.pool).items() if name[0] != "_"},
    }


def restore(chains: Chains, saved: dict[str, Any]) -> None:
    warmup = chains.warmup
    chains.seed = warmup.seed = saved["seed"]
    chains.time, chains.extra_solves = saved["time"], saved["extra_solves"]
    chains.lookahead.transitions, chains.lookahead.setbacks = saved.get("setbacks", (0, 0))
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
    chains.state = State(_up_to_date(chains, saved["point"]), saved["exact_energy"])
    if pool := saved.get("pool"):
        repeats, mixture = pool["stirring"]
        members, stirring = _up_to_date(chains, pool["members"]), Stirring(repeats, mixture and Mixture(*mixture))
        chains.pool = Pool(**pool | {"members": members, "stirring": stirring, "records": upgraded(pool["records"])})


def _up_to_date(chains: Chains, saved: list[Array]) -> Point:
    """The saved digits repeat an unbroken run, but only today's surrogate makes a valid one."""
    old, new = Point(*saved), chains.transition.state_at(saved[0]).point
    return old if np.allclose(old.energy, new.energy, rtol=0, atol=1e-3) else new
