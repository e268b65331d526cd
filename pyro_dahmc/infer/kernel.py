"""What every kernel shares: Pyro's kernel life cycle, in front of :class:`Chains`."""

import multiprocessing
import os
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import asdict
from time import monotonic
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.infer.archive import digest
from pyro_dahmc.infer.arrays import CPU, Array, to_tensor
from pyro_dahmc.infer.chains import ChainOptions, Chains, Refiner, Target
from pyro_dahmc.infer.checkpoint import Checkpoint
from pyro_dahmc.infer.metric import coupled_coordinates, initial_metric
from pyro_dahmc.infer.models import Jit, Sites
from pyro_dahmc.infer.posterior import Densities, Posterior
from pyro_dahmc.infer.proposals import Proposal
from pyro_dahmc.infer.run import Run
from pyro_dahmc.infer.statistics import Diagnostics, surrogate_complaints

Model = Callable[..., Any]
_PROGRESS_EVERY = 0.05  # seconds; a progress bar redraws no faster


class Kernel(MCMCKernel):
    """A Pyro kernel with one proposal, and with or without the second stage."""

    def _configure(
        self,
        proposal: Proposal,
        models: tuple[Model | None, ...],
        potential_fns: tuple[Model | None, ...],
        *,
        full_mass: bool | list[tuple[str, ...]] = False,
        inverse_mass_matrix: Any = None,
        transforms: Mapping[str, Any] | None = None,
        init_strategy: Model = init_to_uniform,
        jit_compile: bool = False,
        jit_options: Mapping[str, Any] | None = None,
        ignore_jit_warnings: bool = False,
        max_plate_nesting: int | None = None,  # HMC needs it for discrete sites only
        checkpoint: Checkpoint | None = None,
        **chain_options: Any,
    ) -> None:
        """``models`` and ``potential_fns`` are ``(exact, surrogate)``, or hold one density and no second stage."""
        are_models = any(model is not None for model in models)
        given, other = (models, potential_fns) if are_models else (potential_fns, models)
        usage = "model and surrogate_model, or potential_fn and surrogate_potential_fn"
        require(
            all(map(callable, given)) and all(density is None for density in other),
            f"{type(self).__name__} needs either {usage if len(given) == 2 else 'a model or a potential_fn'}.",
        )
        unknown = sorted(chain_options.keys() - ChainOptions.__dataclass_fields__.keys())
        if unknown:
            raise TypeError(f"{type(self).__name__} has no option {', '.join(unknown)}.")
        require(
            checkpoint is None or isinstance(checkpoint, Checkpoint),
            "checkpoint must be a Checkpoint, as in checkpoint=Checkpoint('my_run', resume=True).",
        )
        self.model, self.potential_fn, self.transforms = models[0], potential_fns[0], transforms
        jit = Jit(jit_options, ignore_jit_warnings) if jit_compile else None
        exact, surrogate = (None, *given)[-2:]
        assert surrogate is not None
        self._densities = Densities(exact, surrogate, are_models, transforms, init_strategy, jit)
        self._options = ChainOptions(proposal, **{k: v for k, v in chain_options.items() if v is not None})
        self._full_mass, self._initial_metric = full_mass, inverse_mass_matrix
        self._checkpoint = checkpoint or Checkpoint(None)
        self._refiner: Refiner | None = None
        self._home_process = os.getpid()
        self._finished_runs = 0
        self._run: Run | None = None
        self._tuning: tuple[float, dict[tuple[str, ...], Tensor]] = (self._options.step_size, {})
        self._initial_params: Sites | None = None

    @property
    def initial_params(self) -> Sites | None:
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Sites | None) -> None:
        self._initial_params = params
        self._start_was_chosen = False

    @property
    def save_params(self) -> list[str]:
        return self._save_params

    @save_params.setter
    def save_params(self, names: list[str]) -> None:
        # MCMC packs draws in this order but unpacks them sorted, which would swap sites.
        self._save_params = sorted(names)

    @property
    def step_size(self) -> float:
        return self._run.chains.tuning.step_size if self._run else self._tuning[0]

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """The metric, as one block over all sites, sorted by name."""
        if not self._run:
            return self._tuning[1]
        layout = self._posterior.layout
        return {tuple(layout.shapes): to_tensor(self._run.chains.tuning.metric.covariance, layout.device)}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        if self._run is not None:  # the last run was interrupted, so this one starts over
            self._finished_runs = 0
        given = None if getattr(self, "_start_was_chosen", False) else self._initial_params
        (position,) = self._prepare(warmup_steps, args, kwargs, [given])
        self._initial_params, self._start_was_chosen = self._posterior.layout.sites(position), given is None

    def _prepare(
        self, warmup_steps: int, args: tuple[Any, ...], kwargs: Mapping[str, Any], starts: list[Sites | None]
    ) -> Array:
        """Check the models, and return a starting position for each chain."""
        if os.getpid() != self._home_process and multiprocessing.parent_process():
            torch.set_num_threads(1)  # a forked worker hangs on its parent's OpenMP pool
        if self._refiner:
            self._refiner.reset()
        self._run, self._warmup_steps = None, warmup_steps
        self._posterior = posterior = Posterior(self._densities, args, kwargs, starts[0])
        self.transforms = posterior.transforms
        missing = sorted(set(getattr(self, "save_params", ())) - posterior.layout.shapes.keys())
        require(not missing, f"save_params names {missing}, but the latent sites are {list(posterior.layout.shapes)}.")
        uses_gradient = self._options.proposal.uses_gradient
        positions = np.stack([posterior.starting_position(start, uses_gradient) for start in starts])
        posterior.check_exact(positions[0])
        self._seed = int(torch.randint(2**62, (), device=CPU))
        return positions

    def _start(self, positions: Array) -> Run:
        """Begin the chains. ``MCMC`` also calls ``setup`` just for the transforms, so this waits for a draw."""
        posterior, layout = self._posterior, self._posterior.layout
        coupled = coupled_coordinates(self._full_mass, layout)
        target = Target(posterior.surrogate_potential, posterior.exact_potential(), coupled, self._refiner)
        metric = initial_metric(self._initial_metric, layout)
        chains = Chains(target, self._options, metric, positions, self._warmup_steps, self._seed)
        in_worker = os.getpid() != self._home_process
        name = multiprocessing.current_process().name if in_worker else self._finished_runs
        self._run = Run(chains, self._checkpoint, f"chain-{name}", self._identity(len(positions)))
        self._progress: tuple[float, dict[str, str]] = (0.0, {})
        self._stale = False
        return self._run

    def _identity(self, num_chains: int) -> dict[str, Any]:
        if self._checkpoint.folder is None:
            return {}
        options, posterior = asdict(self._options), self._posterior
        arguments = [*posterior.args, *posterior.kwargs.values()]
        return {
            "kernel": type(self).__name__,
            "warmup_steps": self._warmup_steps,
            "num_chains": num_chains,
            "sites": {name: list(shape) for name, shape in posterior.layout.shapes.items()},
            "full_mass": self._full_mass,
            "data": digest([argument for argument in arguments if torch.is_tensor(argument)]),
            **options.pop("proposal"),
            **options,
        }

    def sample(self, params: Sites) -> Sites:
        layout = self._posterior.layout
        run = self._run or self._start(layout.flatten(params)[None])
        if self._stale:
            run.chains.move_to(layout.flatten(params)[None])
            self._stale = False
        return layout.sites(run.advance()[0])

    def clear_cache(self) -> None:
        """Make the next transition start from the values passed to :meth:`sample`."""
        self._stale = True

    def logging(self) -> OrderedDict[str, str]:
        if self._run is None:
            return OrderedDict()
        if monotonic() - self._progress[0] > _PROGRESS_EVERY:
            self._progress = monotonic(), self._run.progress()
        return OrderedDict(self._progress[1])

    def diagnostics(self) -> Diagnostics:
        if self._run is not None:
            self._last_diagnostics = self._run.diagnostics(self._posterior.setup_solves)
        return getattr(self, "_last_diagnostics", [Diagnostics()])[0]

    def cleanup(self) -> None:
        run = self._run
        if run is not None:
            run.save()
            self.diagnostics()
            self._tuning = self.step_size, self.inverse_mass_matrix
            self._finished_runs += 1
        self._run = self._initial_params = None
        if run is not None and run.chains.exact_energy is not None:
            for complaint in surrogate_complaints(run.records(self._warmup_steps)):
                warnings.warn(complaint, SurrogateWarning, stacklevel=2)
