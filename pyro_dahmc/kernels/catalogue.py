"""The public kernels. Each chooses a proposal; the options of :class:`DelayedAcceptanceHMC` apply to all."""

from typing import Any

from pyro.infer import HMC, NUTS

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.kernels.life_cycle import Kernel
from pyro_dahmc.kernels.recipe import Model
from pyro_dahmc.sampler.nuts import NoUTurnProposal
from pyro_dahmc.sampler.proposals import HamiltonianProposal, LangevinProposal, Proposal, RandomWalkProposal

_Densities = tuple[Model | None, ...]


def _aiming_at(rate: float, options: dict[str, Any]) -> dict[str, Any]:
    return options | {"defaults": {"target_accept_prob": rate, **options.get("defaults", {})}}


class _HamiltonianKernel(Kernel, HMC):
    def _configure_hmc(
        self,
        models: _Densities,
        potential_fns: _Densities,
        *,
        trajectory_length: float | None = None,
        num_steps: int | None = None,
        max_num_steps: int = 256,
        jitter: float = 0.3,
        **options: Any,
    ) -> None:
        require(trajectory_length is None or trajectory_length > 0, "trajectory_length must be positive.")
        require(num_steps is None or num_steps >= 1, "num_steps must be at least 1.")
        require(max_num_steps >= 1, "max_num_steps must be at least 1.")
        require(0 <= jitter < 1, "jitter must be at least 0 and below 1.")
        # As in HMC, trajectory_length wins over num_steps.
        steps = None if trajectory_length else num_steps
        self._proposal = HamiltonianProposal(trajectory_length, steps, max_num_steps, jitter)
        self._configure(self._proposal, models, potential_fns, **options)

    @property
    def trajectory_length(self) -> float:
        """The length of a trajectory before jitter."""
        step, count = self._plan()
        return step * count

    @property
    def num_steps(self) -> int:
        """The number of leapfrog steps before jitter."""
        return self._plan()[1]

    def _plan(self) -> tuple[float, int]:
        return self._proposal.plan(self.step_size, self._run.chains.transition.tuning.stretch if self._run else 1.0)

    @property
    def mass_matrix_adapter(self) -> Any:
        raise AttributeError("This kernel has its own metric: use the options inverse_mass_matrix and full_mass.")

    @mass_matrix_adapter.setter
    def mass_matrix_adapter(self, value: Any) -> None:
        raise InputError("This kernel has its own metric: use the options inverse_mass_matrix and full_mass.")


class DelayedAcceptanceHMC(_HamiltonianKernel):
    """HMC whose trajectories follow a surrogate, and whose draws follow the exact model.

    A trajectory that passes the usual Metropolis test on the surrogate goes to a second test, which
    costs one run of the exact model and removes the surrogate's error from the posterior.

    :param model: the exact Pyro model. It is never differentiated or traced.
    :param surrogate_model: a cheap, differentiable model with the same latent sites.
    :param potential_fn: with ``surrogate_potential_fn``, the alternative to the two models.
    :param trajectory_length: the mean length; by default warm-up chooses it.
    :param num_steps: a number of leapfrog steps that stays fixed while the step size adapts.
    :param max_num_steps: the cap on steps when ``num_steps`` is not given (256).
    :param jitter: each trajectory's length is scaled by a uniform factor within 1 +- ``jitter`` (0.3).
    :param inverse_mass_matrix: the initial metric over the unconstrained sites, sorted by name: a vector,
        a matrix, or a dictionary of blocks keyed by tuples of names.
    :param subchain_length: surrogate transitions for each exact solve (1).
    :param error_model: learn the surrogate's bias in warm-up, and subtract it (False).
    :param exact_move_prob: the share of transitions that are random-walk steps on the exact model (0).
    :param lookahead: after warm-up, run this many first stages ahead and solve them as one batch. The draws
        stay the same. By default it is done for a :class:`~pyro_dahmc.FinSolver` that seldom disagrees; 0 is off.
    :param checkpoint: a :class:`~pyro_dahmc.Checkpoint` to save to and resume from.
    :param target_accept_prob: of the first stage (0.8).
    :param options: those above that are not in the signature; and ``step_size``, ``adapt_step_size``,
        ``adapt_mass_matrix``, ``full_mass``, ``transforms``, ``init_strategy``, ``min_stepsize``, ``max_stepsize`` and
        ``max_plate_nesting``, as in :class:`pyro.infer.HMC`. Its JIT options are accepted and have no effect, since
        every surrogate is traced. ``inverse_mass_matrix`` takes the place of its ``mass_matrix_adapter``.
    """

    def __init__(
        self,
        model: Model | None = None,
        surrogate_model: Model | None = None,
        *,
        potential_fn: Model | None = None,
        surrogate_potential_fn: Model | None = None,
        target_accept_prob: float | None = None,
        **options: Any,
    ) -> None:
        self._configure_hmc(
            (model, surrogate_model), (potential_fn, surrogate_potential_fn),
            target_accept_prob=target_accept_prob,
            **_aiming_at(0.8, options),
        )  # fmt: skip


class JitteredHMC(_HamiltonianKernel):
    """The first stage of :class:`DelayedAcceptanceHMC` alone: plain HMC on one model, aiming at 65% acceptance."""

    def __init__(self, model: Model | None = None, *, potential_fn: Model | None = None, **options: Any) -> None:
        self._configure_hmc((model,), (potential_fn,), **_aiming_at(0.65, options))


class _OneStageKernel(Kernel):
    _proposal: Proposal
    _target_accept_prob: float

    def __init__(self, model: Model | None = None, *, potential_fn: Model | None = None, **options: Any) -> None:
        options = _aiming_at(self._target_accept_prob, options)
        self._configure(self._proposal, (model,), (potential_fn,), **options)


class _TwoStageKernel(Kernel):
    _proposal: Proposal
    _target_accept_prob: float

    def __init__(
        self,
        model: Model | None = None,
        surrogate_model: Model | None = None,
        *,
        potential_fn: Model | None = None,
        surrogate_potential_fn: Model | None = None,
        **options: Any,
    ) -> None:
        options = _aiming_at(self._target_accept_prob, options)
        self._configure(self._proposal, (model, surrogate_model), (potential_fn, surrogate_potential_fn), **options)


class RandomWalk(_OneStageKernel):
    """Adaptive random-walk Metropolis on one model, aiming at 23.4% acceptance. It needs no gradient."""

    _proposal, _target_accept_prob = RandomWalkProposal(), 0.234


class MALA(_OneStageKernel):
    """The Metropolis-adjusted Langevin algorithm on one model, aiming at 57.4% acceptance."""

    _proposal, _target_accept_prob = LangevinProposal(), 0.574


class DelayedAcceptanceRandomWalk(_TwoStageKernel):
    """:class:`RandomWalk` on the surrogate, corrected by the exact model. Neither needs a gradient."""

    _proposal, _target_accept_prob = RandomWalkProposal(), 0.234


class DelayedAcceptanceMALA(_TwoStageKernel):
    """:class:`MALA` on the surrogate, corrected by the exact model."""

    _proposal, _target_accept_prob = LangevinProposal(), 0.574


class DelayedAcceptanceNUTS(_TwoStageKernel, NUTS):
    """Multinomial NUTS on the surrogate, corrected by the exact model.

    :param max_tree_depth: the most doublings of a trajectory.
    """

    _target_accept_prob = 0.8

    def __init__(
        self, model: Model | None = None, surrogate_model: Model | None = None, *, max_tree_depth: int = 10,
        **options: Any,
    ) -> None:  # fmt: skip
        require(max_tree_depth >= 1, "max_tree_depth must be at least 1.")
        require(options.pop("use_multinomial_sampling", True), "Only use_multinomial_sampling=True is supported.")
        self._proposal = NoUTurnProposal(max_tree_depth)
        super().__init__(model, surrogate_model, **options)


KERNELS: dict[str, Any] = {
    "da_hmc": DelayedAcceptanceHMC,
    "da_nuts": DelayedAcceptanceNUTS,
    "da_mala": DelayedAcceptanceMALA,
    "da_rwmh": DelayedAcceptanceRandomWalk,
    "hmc": JitteredHMC,
    "mala": MALA,
    "rwmh": RandomWalk,
}
