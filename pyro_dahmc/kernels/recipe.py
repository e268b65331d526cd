"""From a kernel's arguments to running chains. The stock ``MCMC`` and ``BatchedMCMC`` both go through this."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_uniform

from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.kernels.mass_matrix import coupled_coordinates, initial_metric
from pyro_dahmc.kernels.model_density import Sites
from pyro_dahmc.kernels.model_pair import Densities, ModelPair
from pyro_dahmc.kernels.potentials import energy_or_nan
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.metric import Metric
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.proposals import Proposal
from pyro_dahmc.sampler.run import Run
from pyro_dahmc.sampler.target import Pilot, Refiner, Target
from pyro_dahmc.solvers.solve_log import SolveLog
from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.tensors import CPU, to_tensor

Model = Callable[..., Any]
_WORTH_SAVING = 0.01  # seconds; a quicker solve is simply repeated after a kill


def chosen_densities(name: str, models: tuple[Model | None, ...], potential_fns: tuple[Model | None, ...]) -> Any:
    """Each argument is ``(exact, surrogate)``, or holds one density, and then there is no second stage."""
    are_models = any(model is not None for model in models)
    given, other = (models, potential_fns) if are_models else (potential_fns, models)
    usage = "model and surrogate_model, or potential_fn and surrogate_potential_fn"
    require(
        all(map(callable, given)) and all(density is None for density in other),
        f"{name} needs either {usage if len(given) == 2 else 'a model or a potential_fn'}.",
    )
    return *(None, *given)[-2:], are_models


class Recipe:
    """``defaults`` are options that the user did not give, so a checkpoint's own values replace them."""

    def __init__(
        self,
        name: str,
        proposal: Proposal,
        models: tuple[Model | None, ...],
        potential_fns: tuple[Model | None, ...],
        *,
        full_mass: bool | list[tuple[str, ...]] | None = None,
        inverse_mass_matrix: Any = None,
        transforms: Mapping[str, Any] | None = None,
        init_strategy: Model | None = None,
        jit_compile: bool = False,  # the JIT options are HMC's; a surrogate is traced with or without them
        jit_options: Mapping[str, Any] | None = None,
        ignore_jit_warnings: bool = False,
        max_plate_nesting: int | None = None,  # HMC needs it for discrete sites only
        checkpoint: Checkpoint | None = None,
        refiner: Refiner | None = None,
        pilot: Pilot | None = None,
        keeps_likelihood: bool = True,
        defaults: Mapping[str, Any] | None = None,
        **chain_options: Any,
    ) -> None:
        exact, surrogate, are_models = chosen_densities(name, models, potential_fns)
        if unknown := sorted(chain_options.keys() - (ChainOptions.__dataclass_fields__.keys() - {"pooled"})):
            raise TypeError(f"{name} has no option {', '.join(unknown)}.")
        require(
            checkpoint is None or isinstance(checkpoint, Checkpoint),
            "checkpoint must be a Checkpoint, as in checkpoint=Checkpoint('my_run', resume=True).",
        )
        self.given = {key: value for key, value in chain_options.items() if value is not None}
        self.given |= {} if full_mass is None else {"full_mass": full_mass}
        idle = [key for key in ("error_model", "exact_move_prob", "lookahead") if self.given.get(key) and exact is None]
        if idle:
            message = f"{name} has no second stage, so it ignores {', '.join(idle)}. Use a DelayedAcceptance kernel."
            warnings.warn(message, UserWarning, stacklevel=5)
        defaults = dict(defaults or {})
        strategy, self.default_metric = (
            defaults.pop("init_strategy", init_to_uniform),
            defaults.pop("inverse_mass_matrix", None),
        )
        self.densities = Densities(
            exact, surrogate, are_models, transforms, init_strategy or strategy, proposal.uses_gradient
        )
        self.options = ChainOptions(proposal, **(defaults | self.given))
        self.name, self.inverse_mass_matrix, self.pilot = name, inverse_mass_matrix, pilot
        self.starts_from_pilot = pilot is not None and init_strategy is None and transforms is None
        self.checkpoint, self.refiner, self.keeps_likelihood = checkpoint or Checkpoint(None), refiner, keeps_likelihood

    def prepare(
        self, warmup_steps: int, args: tuple[Any, ...], kwargs: Mapping[str, Any], starts: list[Sites | None]
    ) -> "Launch":
        """Check the models, and find a starting position for each chain."""
        if self.refiner:
            self.refiner.reset()
        pair = ModelPair(self.densities, args, kwargs, starts[0])
        pilot = self._valid_pilot(pair)
        if pilot and self.starts_from_pilot:
            drawn = pilot.starts(len(starts), np.random.default_rng(int(torch.randint(2**62, (), device=CPU))))
            starts = [start or pair.layout.sites(position) for start, position in zip(starts, drawn, strict=True)]
        positions = np.stack([pair.starting_position(start) for start in starts])
        pair.check_exact(positions[0])
        return Launch(self, pair, pilot, positions, warmup_steps, int(torch.randint(2**62, (), device=CPU)))

    def _valid_pilot(self, pair: ModelPair) -> Pilot | None:
        pilot = self.pilot
        if pilot is None or self.densities.transforms is not None:
            return None
        if pilot.positions.shape[1] == pair.layout.size:
            points = to_tensor(pilot.positions[:4], pair.layout.device)
            energies = np.array([float(energy_or_nan(pair.surrogate.energy_at, point).detach()) for point in points])
            if np.ptp(energies - pilot.energies[:4]) < 0.05 + 1e-5 * np.abs(energies).max():
                return pilot
        warnings.warn(
            "The surrogate was trained for another posterior than this run's, so the chain may miss mass. "
            "Give adaptive_kernel the same arguments as MCMC.run.",
            SurrogateWarning,
            stacklevel=2,
        )
        return None


@dataclass
class Launch:
    """A recipe that is bound to the models' arguments, and ready to start."""

    recipe: Recipe
    pair: ModelPair
    pilot: Pilot | None
    positions: Array
    warmup_steps: int
    seed: int

    def start(self, name: str) -> Run:
        recipe, pair, exact = self.recipe, self.pair, self.pair.exact_potential()
        options = self._options(name, parallel=bool(pair.exact and pair.exact.session.width > 1))
        coupled = coupled_coordinates(options.full_mass, pair.layout)
        target = Target(pair.surrogate_potential, exact, coupled, recipe.refiner, self.pilot, recipe.keeps_likelihood)
        target.probes = {"model": pair.exact.terms_at} if pair.exact else {}
        if not recipe.refiner:  # such a surrogate is restored with the chains, and another CPU may round its training
            target.probes["surrogate"] = pair.surrogate.terms_at
        given = recipe.inverse_mass_matrix
        metric = initial_metric(recipe.default_metric if given is None else given, pair.layout)
        chains = Chains(target, options, metric, self.positions, self.warmup_steps, self.seed)
        folder = recipe.checkpoint.folder
        run = Run(chains, recipe.checkpoint, name, self._identity(options, metric) if folder else {})
        if folder:
            pair.sampled.session.log = SolveLog(folder, name, _WORTH_SAVING)
        return run

    def _options(self, name: str, parallel: bool) -> ChainOptions:
        recipe, options, part = self.recipe, self.recipe.options, f"{name}-settings"
        if parallel and not options.lookahead and not recipe.refiner:
            options = replace(options, pooled=True)
        earlier = {"pooled": False} | recipe.checkpoint.load(part) if recipe.checkpoint.has(part) else {}
        open_names = ChainOptions.__dataclass_fields__.keys() - recipe.given.keys()
        return replace(options, **{key: value for key, value in earlier.items() if key in open_names})

    def _identity(self, options: ChainOptions, metric: Metric) -> dict[str, Any]:
        values, arguments = asdict(options), [*self.pair.args, *self.pair.kwargs.values()]
        identity = {
            "kernel": self.recipe.name,
            "warmup_steps": self.warmup_steps,
            "num_chains": len(self.positions),
            "sites": {name: list(shape) for name, shape in self.pair.layout.shapes.items()},
            "data": digest([argument for argument in arguments if torch.is_tensor(argument)]),
            # Rounded, since one that the user's program computes may differ in its last digits.
            "inverse_mass_matrix": None
            if self.recipe.inverse_mass_matrix is None
            else [f"{value:.3g}" for value in np.atleast_2d(metric.covariance).sum(0)],
        }
        return identity | values.pop("proposal") | values
