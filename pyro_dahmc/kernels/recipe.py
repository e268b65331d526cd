"""From a kernel's arguments to running chains. The stock ``MCMC`` and ``BatchedMCMC`` both go through this."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from pyro.infer.autoguide import init_to_uniform

from pyro_dahmc.errors import require
from pyro_dahmc.kernels.mass_matrix import coupled_coordinates, initial_metric
from pyro_dahmc.kernels.model_density import Jit, Sites
from pyro_dahmc.kernels.model_pair import Densities, ModelPair
from pyro_dahmc.sampler.chains import Chains
from pyro_dahmc.sampler.options import ChainOptions
from pyro_dahmc.sampler.proposals import Proposal
from pyro_dahmc.sampler.run import Run
from pyro_dahmc.sampler.target import Refiner, Target
from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.tensors import CPU

Model = Callable[..., Any]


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
    """``defaults`` are chain options that the user did not give, so a checkpoint's own values replace them."""

    def __init__(
        self,
        name: str,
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
        refiner: Refiner | None = None,
        defaults: Mapping[str, Any] | None = None,
        **chain_options: Any,
    ) -> None:
        exact, surrogate, are_models = chosen_densities(name, models, potential_fns)
        if unknown := sorted(chain_options.keys() - ChainOptions.__dataclass_fields__.keys()):
            raise TypeError(f"{name} has no option {', '.join(unknown)}.")
        require(
            checkpoint is None or isinstance(checkpoint, Checkpoint),
            "checkpoint must be a Checkpoint, as in checkpoint=Checkpoint('my_run', resume=True).",
        )
        jit = Jit(jit_options, ignore_jit_warnings) if jit_compile else None
        self.name, self.densities = name, Densities(exact, surrogate, are_models, transforms, init_strategy, jit)
        self.given = {key: value for key, value in chain_options.items() if value is not None}
        self.options = ChainOptions(proposal, **{**(defaults or {}), **self.given})
        self.full_mass, self.inverse_mass_matrix = full_mass, inverse_mass_matrix
        self.checkpoint, self.refiner = checkpoint or Checkpoint(None), refiner

    def prepare(
        self, warmup_steps: int, args: tuple[Any, ...], kwargs: Mapping[str, Any], starts: list[Sites | None]
    ) -> "Launch":
        """Check the models, and find a starting position for each chain."""
        if self.refiner:
            self.refiner.reset()
        pair = ModelPair(self.densities, args, kwargs, starts[0])
        positions = np.stack([pair.starting_position(start, self.options.proposal.uses_gradient) for start in starts])
        pair.check_exact(positions[0])
        return Launch(self, pair, positions, warmup_steps, int(torch.randint(2**62, (), device=CPU)))


@dataclass
class Launch:
    """A recipe that is bound to the models' arguments, and ready to start."""

    recipe: Recipe
    pair: ModelPair
    positions: Array
    warmup_steps: int
    seed: int

    def start(self, name: str) -> Run:
        recipe, pair, options = self.recipe, self.pair, self._options(name)
        coupled = coupled_coordinates(recipe.full_mass, pair.layout)
        target = Target(pair.surrogate_potential, pair.exact_potential(), coupled, recipe.refiner)
        metric = initial_metric(recipe.inverse_mass_matrix, pair.layout)
        chains = Chains(target, options, metric, self.positions, self.warmup_steps, self.seed)
        return Run(chains, recipe.checkpoint, name, self._identity(options) if recipe.checkpoint.folder else {})

    def _options(self, name: str) -> ChainOptions:
        recipe, part = self.recipe, f"{name}-settings"
        earlier = recipe.checkpoint.load(part) if recipe.checkpoint.has(part) else {}
        open_names = ChainOptions.__dataclass_fields__.keys() - recipe.given.keys()
        return replace(recipe.options, **{key: value for key, value in earlier.items() if key in open_names})

    def _identity(self, options: ChainOptions) -> dict[str, Any]:
        values, arguments = asdict(options), [*self.pair.args, *self.pair.kwargs.values()]
        return {
            "kernel": self.recipe.name,
            "warmup_steps": self.warmup_steps,
            "num_chains": len(self.positions),
            "sites": {name: list(shape) for name, shape in self.pair.layout.shapes.items()},
            "full_mass": self.recipe.full_mass,
            "data": digest([argument for argument in arguments if torch.is_tensor(argument)]),
            **values.pop("proposal"),
            **values,
        }
