"""What the chains sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array


class Refiner(Protocol):
    """Improves the surrogate during warm-up."""

    def reset(self) -> None:
        """Return to the surrogate that the first chain began with."""

    def refine(self, positions: Array, last: bool) -> None: ...

    def freeze(self) -> None: ...

    def state(self) -> dict[str, Any]: ...

    def restore(self, state: dict[str, Any]) -> None: ...


@dataclass
class Target:
    """What the chains sample. Without ``exact`` they sample the surrogate's posterior."""

    build_surrogate: Callable[[], Potential]  # called again whenever the surrogate has changed
    exact: Potential | None
    coupled: Array | None
    refiner: Refiner | None
