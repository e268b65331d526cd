"""The state of :class:`Chains` as a tree for a checkpoint, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyro_dahmc.sampler.adaptation import StepSizeAdapter
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.error_model import Bias
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.sampler.pool import Moves, Pool
from pyro_dahmc.sampler.potential import Point
from pyro_dahmc.sampler.proposals import Tuning
from pyro_dahmc.sampler.statistics import upgraded
from pyro_dahmc.sampler.transition import State
from pyro_dahmc.support.arrays import Array

#: From the names in a checkpoint to the pool's own.
_POOL = {name: name for name in ("members", "records", "chains", "block", "offers")}
_POOL |= {"stirring": "moves", "stirred": "moved"}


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
        "pool": chains.pool and {key: getattr(chains.pool, name) for key, name in _POOL.items()},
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
    if saved.get("pool"):
        pool = {name: saved["pool"][key] for key, name in _POOL.items()}
        repeats, mixture, *jumps = pool["moves"]
        members, moves = _up_to_date(chains, pool["members"]), Moves(repeats, mixture and Mixture(*mixture), *jumps)
        pool.update(members=members, moves=moves, records=upgraded(pool["records"]))
        chains.pool = Pool(**pool)


def _up_to_date(chains: Chains, saved: list[Array]) -> Point:
    """The saved digits repeat an unbroken run, but only today's surrogate makes a valid one."""
    old, new = Point(*saved), chains.transition.state_at(saved[0]).point
    return old if np.allclose(old.energy, new.energy, rtol=0, atol=1e-3) else new
