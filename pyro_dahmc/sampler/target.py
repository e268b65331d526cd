"""What the chains sample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyro_dahmc.sampler.mixture import Mixture
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array


class Refiner(Protocol):
    """Improves the surrogate during warm-up."""

    def reset(self) -> None:
        """Return to the surrogate that the first chain began with."""

    def refine(self, positions: Array, last: bool) -> None: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


class Pilot(NamedTuple):
    """Draws from the surrogate's posterior, with their energies, and a mixture that covers all its modes."""

    positions: Array
    energies: Array
    mixture: Mixture

    def starts(self, count: int, rng: np.random.Generator) -> Array:
        """Apart, so that R-hat can compare the chains, but not far out in a tail, where one could stick."""
        typical = self.positions[self.energies <= np.quantile(self.energies, 0.75)]
        return rng.choice(typical, count, replace=count > len(typical))


@dataclass
class Target:
    """What the chains sample. Without ``exact`` they sample the surrogate's posterior."""

    build_surrogate: Callable[[], Potential]  # called again whenever the surrogate has changed
    exact: Potential | None
    coupled: Array | None
    refiner: Refiner | None
    pilot: Pilot | None = None
    keeps_likelihood: bool = True
    #: For each density that a resumed run must share: its terms at a position, and whether it has float32 in it.
    probes: dict[str, Callable[[Array], tuple[Array, bool]]] = field(default_factory=dict)
