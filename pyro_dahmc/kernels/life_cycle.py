"""What every kernel shares: Pyro's kernel life cycle, in front of :class:`Chains`."""

import copy
import multiprocessing
import os
import warnings
from collections import OrderedDict
from collections.abc import Mapping
from time import monotonic
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.kernels.model_density import Sites
from pyro_dahmc.kernels.model_pair import ModelPair
from pyro_dahmc.kernels.pyro_private import adopt
from pyro_dahmc.kernels.recipe import Launch, Model, Recipe
from pyro_dahmc.sampler.progress import Progress
from pyro_dahmc.sampler.proposals import Proposal
from pyro_dahmc.sampler.run import Run
from pyro_dahmc.sampler.statistics import Diagnostics, surrogate_complaints
from pyro_dahmc.support.tensors import seeded, to_tensor

_PROGRESS_EVERY = 0.05  # seconds; a progress bar redraws no faster


class Kernel(MCMCKernel):
    """A Pyro kernel with one proposal, and with or without the second stage."""

    # What adaptive_kernel adds.
    training_solves: int
    coarse_solves: int
    surrogate: torch.nn.Module
    hellinger: float | None
    exact_model: Model
    doubts: tuple[str, ...]

    def _configure(
        self,
        proposal: Proposal,
        models: tuple[Model | None, ...],
        potential_fns: tuple[Model | None, ...],
        **options: Any,
    ) -> None:
        self.recipe = Recipe(type(self).__name__, proposal, models, potential_fns, **options)
        self.model, self.potential_fn, self.transforms = models[0], potential_fns[0], options.get("transforms")
        self._home_process = os.getpid()
        self._finished_runs = 0
        self._run: Run | None = None
        self._tuning: tuple[float, dict[tuple[str, ...], Tensor]] = (self.recipe.options.step_size, {})
        self._initial_params: Sites | None = None
        self._chain: int | None = None  # its number, in one of MCMC's workers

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
        return self._run.chains.transition.tuning.step_size if self._run else self._tuning[0]

    @property
    def inverse_mass_matrix(self) -> dict[tuple[str, ...], Tensor]:
        """The metric, as one block over all sites, sorted by name."""
        if not self._run:
            return self._tuning[1]
        layout = self._launch.pair.layout
        return {tuple(layout.shapes): to_tensor(self._run.chains.transition.tuning.metric.covariance, layout.device)}

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        given = None if getattr(self, "_start_was_chosen", False) else self._initial_params
        launch = self.prepare(warmup_steps, args, kwargs, [given])
        self._initial_params, self._start_was_chosen = launch.pair.layout.sites(launch.positions[0]), given is None

    def prepare(
        self, warmup_steps: int, args: tuple[Any, ...], kwargs: Mapping[str, Any], starts: list[Sites | None]
    ) -> Launch:
        """As :meth:`setup`, for any number of chains."""
        if self._run is not None:  # the last run was interrupted, so this one starts over
            self._finished_runs = 0
        if os.getpid() != self._home_process and multiprocessing.parent_process():
            torch.set_num_threads(1)  # a forked worker hangs on its parent's OpenMP pool
        self._run, self._launch = None, self.recipe.prepare(warmup_steps, args, kwargs, starts)
        self._publish(self._launch.pair)
        sites = list(self._launch.pair.layout.shapes)
        missing = sorted(set(getattr(self, "save_params", ())) - set(sites))
        require(not missing, f"save_params names {missing}, but the latent sites are {sites}.")
        return self._launch

    def _publish(self, pair: ModelPair) -> None:
        """``MCMC`` keeps the dictionary of transforms from its first run, so that is changed in place."""
        self.pair = pair
        if self.recipe.densities.transforms is None:
            self.transforms = {} if self.transforms is None else self.transforms
            self.transforms.clear()
            self.transforms.update(pair.transforms)
        if self.model is not None:
            self.potential_fn = pair.potential_fn

    def for_workers(self, count: int, initial_params: Sites | None, args: Any, kwargs: Any) -> list["Kernel"]:
        """A copy for each of ``MCMC``'s processes, with its own start and number."""
        starts = [
            initial_params and {name: value[chain] for name, value in initial_params.items()} for chain in range(count)
        ]
        copies = [copy.copy(self) for _ in starts]
        for chain, (kernel, start) in enumerate(zip(copies, starts, strict=True)):
            fresh = {
                "_chain": self._finished_runs + chain,
                "_run": None,
                "_launch": None,
                "_progress": None,
                "pair": None,
            }
            kernel.__dict__.update(fresh, transforms=self.recipe.densities.transforms)
            kernel.initial_params, kernel.potential_fn = start, None if self.model else self.potential_fn
        self._finished_runs += count
        with seeded(0):
            self._publish(ModelPair(self.recipe.densities, args, kwargs, starts[0]))
        return copies

    def release(self) -> None:
        """End the solvers' workers, and let go of the checkpoint."""
        self._launch.pair.close()
        self.recipe.checkpoint.release(self._name)

    def start(self) -> Run:
        """Begin the chains. ``MCMC`` also calls ``setup`` just for the transforms, so this waits for a draw."""
        self._finished_runs = self.recipe.checkpoint.reserve(
            "chain", self._finished_runs if self._chain is None else self._chain
        )
        self._name = f"chain-{self._finished_runs}"
        self._run = self._launch.start(self._name)
        self._progress, self._shown = Progress(self._run), (0.0, dict[str, str]())
        self._stale = False
        return self._run

    def sample(self, params: Sites) -> Sites:
        layout = self._launch.pair.layout
        if self._run is None:
            self._launch.positions = layout.flatten(params)[None]
        run = self._run or self.start()
        if self._stale:
            run.chains.move_to(layout.flatten(params)[None])
            self._stale = False
        try:
            return layout.sites(run.advance()[0])
        except BaseException:
            self.release()
            raise

    def clear_cache(self) -> None:
        """Make the next transition start from the values passed to :meth:`sample`."""
        self._stale = True
        if getattr(
            self, "_launch", None
        ):  # the model may change at every step, and a trace would cost more than it saves
            self._launch.pair.tracing = False

    def logging(self) -> OrderedDict[str, str]:
        if self._run is None:
            return OrderedDict()
        if monotonic() - self._shown[0] > _PROGRESS_EVERY:
            session = self._launch.pair.sampled.session
            under_way = {"under way": str(session.under_way)} if session.width > 1 else {}
            self._shown = monotonic(), under_way | self._progress.figures()
        return OrderedDict(self._shown[1])

    def diagnostics(self) -> Diagnostics:
        return self.all_diagnostics()[0]

    def all_diagnostics(self) -> list[Diagnostics]:
        """For each chain."""
        if self._run is not None:
            self._last_diagnostics = self._run.diagnostics(self._launch.pair.setup_solves)
            self._last_diagnostics[0].observed = self._launch.pair.sampled.observed
        return getattr(self, "_last_diagnostics", [Diagnostics()])

    def cleanup(self) -> None:
        run = self._run
        if run is not None:
            run.save()
            self.diagnostics()
            self._tuning = self.step_size, self.inverse_mass_matrix
            self._finished_runs += 1
            self.release()
        self._run = self._initial_params = None
        if run is not None and run.chains.state.exact_energy is not None:
            for complaint in surrogate_complaints(run.records(self._launch.warmup_steps)):
                warnings.warn(complaint, SurrogateWarning, stacklevel=2)


adopt(Kernel)
