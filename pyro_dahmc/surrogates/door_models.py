"""A user's model with its solver's place filled: by the real solver, by a network, or by any predictions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyro import poutine
from torch import Tensor

from pyro_dahmc.kernels.model_density import ModelCall, ModelDensity, Sites, total_energy
from pyro_dahmc.solvers.door import Door
from pyro_dahmc.support.tensors import to_tensor
from pyro_dahmc.surrogates.inverse_problem import Forward


class ExactModel:
    """The user's model around the real solver."""

    def __init__(self, model: Callable[..., Any], door: Door) -> None:
        self.model, self.door = model, door

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(self.door.solving(), *args, **kwargs)


class SurrogateModel:
    """The user's model around a network, which maps the vector of all calls to that of all results."""

    def __init__(self, model: Callable[..., Any], door: Door, network: Forward) -> None:
        self.model, self.door, self.network = model, door, network

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """With several calls the network needs them all first, so this shows only the sites."""

        def forward(*arguments: Any, **keywords: Any) -> Any:
            predictions = self.network(self.door.vector([(arguments, keywords)]))
            return self.door.answering(predictions)(*arguments, **keywords)

        several = len(self.door.visits) > 1
        return self.model(
            self.door.answering(to_tensor(self.door.first_predictions)) if several else forward, *args, **kwargs
        )

    def potential_function(self, call: ModelCall, transforms: Mapping[str, Any]) -> Callable[[Sites], Tensor]:
        return partial(OpenDensity(self.model, self.door, call, transforms).energy, forward=self.network)


@dataclass(frozen=True)
class OpenDensity:
    """A model's density, with the solver's place left open."""

    model: Callable[..., Any]
    door: Door
    call: ModelCall
    transforms: Mapping[str, Any]

    def around(self, forward: Callable[..., Any]) -> ModelCall:
        return replace(self.call, model=partial(self.model, forward))

    def terms(self, sites: Sites, predictions: Tensor) -> dict[Any, Tensor]:
        return ModelDensity(self.around(self.door.answering(predictions)), self.transforms).terms(sites)[0]

    def parameters(self, sites: Sites) -> Tensor:
        values = {
            name: self.transforms[name].inv(value) if name in self.transforms else value
            for name, value in sites.items()
        }
        return self.door.vector(
            self.door.calls_in(lambda forward: self.around(forward).trace(poutine.condition(data=values)))
        )

    def energy(self, sites: Sites, forward: Forward) -> Tensor:
        return total_energy(self.terms(sites, forward(self.parameters(sites))).values())
