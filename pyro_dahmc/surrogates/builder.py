"""From a Pyro model around any solver to a ready kernel, in one call."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_value

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.kernels.catalogue import DelayedAcceptanceHMC
from pyro_dahmc.solvers.black_box import BlackBox
from pyro_dahmc.solvers.forward import ArrayMap
from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.tensors import CPU
from pyro_dahmc.surrogates.adaptive import Learner, Refinement
from pyro_dahmc.surrogates.inverse_problem import PyroProblem
from pyro_dahmc.surrogates.laplace import InverseProblem, Laplace, energy_given, find_laplace, parameters_of
from pyro_dahmc.surrogates.mlp import MlpLearner
from pyro_dahmc.surrogates.regression import RegressionModel
from pyro_dahmc.surrogates.solves import Journal
from pyro_dahmc.surrogates.training import Trainer

_MAX_STARTS = 6


def adaptive_kernel(
    model: Callable[..., Any],
    forward: Any,
    *args: Any,
    budget: int = 2000,
    seed: int = 0,
    model_kwargs: Mapping[str, Any] | None = None,
    progress: bool = True,
    checkpoint: Checkpoint | None = None,
    **options: Any,
) -> DelayedAcceptanceHMC:
    """Find the Laplace approximation, train a network on it, and return a kernel that goes on training in warm-up.

    Run the kernel with ``MCMC(kernel, ...).run(*args)``. Its attribute ``training_solves`` is the number
    of solver calls made here, and ``surrogate`` is the network.

    :param model: a Pyro model ``model(forward, *args)``, which calls ``forward`` once, on one vector;
        or a :class:`~pyro_dahmc.BiotModel`.
    :param forward: the exact forward map: a ``torch.nn.Module``, or a NumPy function, which is wrapped in
        :class:`~pyro_dahmc.BlackBox`. It is never differentiated.
    :param args: the model's other arguments; ``model_kwargs`` are its keyword arguments.
    :param budget: the most solver calls to spend before sampling. Up to half goes to finding the mode.
    :param seed: seeds the search and the training. Sampling follows Pyro's seed.
    :param checkpoint: saves the solves and the training, as well as the chains.
    :param options: passed to :class:`~pyro_dahmc.DelayedAcceptanceHMC`.
    """
    solver = forward if isinstance(forward, torch.nn.Module) else BlackBox(forward)
    checkpoint = checkpoint or Checkpoint(None)
    tensors = [value for value in (*args, *(model_kwargs or {}).values()) if torch.is_tensor(value)]
    checkpoint.claim("training-settings", {"budget": budget, "seed": seed, "data": digest(tensors)})
    journal = Journal(solver, checkpoint)
    trainer = Trainer(seed, checkpoint, progress)
    problem: RegressionModel | PyroProblem
    bind: Callable[[Any], Any]  # from a forward map to a model
    if isinstance(model, RegressionModel):
        require(not args and not model_kwargs, "A BiotModel takes no arguments: it holds its data.")
        problem, bind = model.to(CPU), model.with_forward
        centre, scale = problem.prior_centre()
        starts, device = centre[None], model.device
    else:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            problem, bind = PyroProblem(model, journal, args, model_kwargs or {}), partial(partial, model)
            prior = problem.prior_positions(200)
        scale = np.maximum(np.subtract(*np.quantile(prior, [0.84, 0.16], axis=0)) / 2, 1e-300)
        starts, device = np.vstack([np.median(prior, axis=0), prior[: budget // 12]]), problem.layout.device
    learner = MlpLearner(solver, journal, trainer, partial(journal.left_of, budget), device=device)
    laplace = _best_mode(problem, learner, journal, starts, scale, budget)
    learner.fit(problem, laplace)
    journal.save()
    defaults = {
        "inverse_mass_matrix": laplace.covariance,
        "full_mass": True,
        "init_strategy": init_to_value(values={name: v.to(device) for name, v in problem.values(laplace.mean).items()}),
        "target_accept_prob": 0.9,
        "defaults": {"subchain_length": 3, "exact_move_prob": 0.02},
        "refiner": Refinement(problem, learner, laplace),
        "checkpoint": checkpoint,
    }
    assert learner.recorder is not None
    exact, surrogate = bind(learner.recorder), bind(learner.surrogate)
    kernel = DelayedAcceptanceHMC(exact, surrogate, **{**defaults, **options})
    kernel.training_solves, kernel.surrogate = journal.calls, learner.surrogate
    return kernel


def _best_mode(
    problem: InverseProblem, learner: Learner, journal: Journal, candidates: Array, scale: Array, budget: int
) -> Laplace:
    """Search from the most promising candidates, until two searches agree or half the budget is spent."""
    size = len(parameters_of(problem, candidates[0]))
    least = 10 * size + 100  # a few steps of the search, and something to train on
    require(
        budget >= least,
        f"A budget of {budget} is too small for {size} parameters: give at least {least}.",
    )
    energies = np.array([_energy(problem, journal, candidate) for candidate in candidates])
    require(
        np.isfinite(energies).any(), "The model's density is not finite at any draw from the prior. Check the data."
    )

    def affordable() -> bool:
        return journal.calls + size + 2 <= budget // 2

    modes: list[Laplace] = []
    for index in np.argsort(energies)[: min(_MAX_STARTS, np.isfinite(energies).sum())]:
        modes.append(find_laplace(problem, learner.localise, candidates[index], scale, may_continue=affordable))
        modes.sort(key=lambda mode: mode.energy)
        if not affordable() or (len(modes) > 2 and modes[1].energy - modes[0].energy < 0.5):
            break
    return modes[0]


def _energy(problem: InverseProblem, solver: ArrayMap, position: Array) -> float:
    with suppress(SolverFailure):
        return energy_given(problem, position, solver.predict(parameters_of(problem, position)[None])[0])
    return np.inf
