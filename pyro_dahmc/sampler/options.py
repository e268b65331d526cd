"""The options of a chain."""

import math
from dataclasses import dataclass

from pyro_dahmc.errors import require
from pyro_dahmc.sampler.proposals import Proposal


@dataclass(frozen=True)
class ChainOptions:
    proposal: Proposal
    target_accept_prob: float
    step_size: float = 1.0
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | list[tuple[str, ...]] = False
    min_stepsize: float = 1e-10
    max_stepsize: float = 1e10
    subchain_length: int = 1
    error_model: bool = False
    exact_move_prob: float = 0.0
    lookahead: int | None = None  # None lets the chain decide
    pooled: bool = False  # not a user's option: see Pool

    def __post_init__(self) -> None:
        require(0 < self.target_accept_prob < 1, "target_accept_prob must lie strictly between 0 and 1.")
        require(0 < self.step_size < math.inf, "step_size must be positive and finite.")
        require(0 < self.min_stepsize <= self.max_stepsize, "min_stepsize must be positive and at most max_stepsize.")
        require((self.lookahead or 0) >= 0, "lookahead must not be negative.")
        require(self.subchain_length >= 1, "subchain_length must be at least 1.")
        require(0 <= self.exact_move_prob <= 1, "exact_move_prob must lie between 0 and 1.")
