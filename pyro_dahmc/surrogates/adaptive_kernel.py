"""From a Pyro model around any solver to a ready kernel, in one call."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.infer.autoguide import init_to_value
from torch import nn

from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.kernels.catalogue import DelayedAcceptanceHMC, JitteredHMC
from pyro_dahmc.solvers.black_box import ways_to_call
from pyro_dahmc.solvers.forward import offers, predict
from pyro_dahmc.solvers.session import Session
from pyro_dahmc.solvers.solve_log import SolveLog
from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.tensors import CPU, seeded, to_array, to_tensor
from pyro_dahmc.surrogates.door_models import ExactModel, SurrogateModel
from pyro_dahmc.surrogates.outcome import remembered
from pyro_dahmc.surrogates.plan import Plan
from pyro_dahmc.surrogates.pyro_problem import PyroProblem
from pyro_dahmc.surrogates.regression import RegressionModel
from pyro_dahmc.surrogates.rounds import train_in_rounds
from pyro_dahmc.surrogates.solves import Solves
from pyro_dahmc.surrogates.training import Trainer
from pyro_dahmc.surrogates.user_solves import UserSolver, first_release_solves

_BUDGET = 2000


def adaptive_kernel(
    model: Callable[..., Any],
    forward: Any,
    *args: Any,
    budget: int | None = None,
    exact: bool = True,
    seed: int = 0,
    model_kwargs: Mapping[str, Any] | None = None,
    progress: bool = True,
    checkpoint: Checkpoint | None = None,
    **options: Any,
) -> Any:
    """Train a network wherever the posterior may be, and return a :class:`~pyro_dahmc.DelayedAcceptanceHMC` with it.

    Run the kernel with ``MCMC(kernel, ...).run(*args)``. Its attribute ``training_solves`` is the number
    of solver calls made here, and ``surrogate`` is the network. Any doubt is a :class:`~pyro_dahmc.SurrogateWarning`.

    :param model: a Pyro model ``model(forward, *args)``, which calls ``forward`` as it would call the solver;
        or a :class:`~pyro_dahmc.BiotModel`.
    :param forward: the solver: a function, a ``torch.nn.Module`` or a :class:`~pyro_dahmc.BlackBox`.
        It is never differentiated.
    :param args: the model's other arguments; ``model_kwargs`` are its keyword arguments.
    :param budget: the most solver calls to spend before sampling (2,000). Training stops once more would not pay.
    :param exact: if false, the kernel has no second stage, and sampling costs no solve. Its ``hellinger`` is then the
        distance from the exact posterior, estimated on held-out solves.
    :param seed: seeds the search and the training. Sampling follows Pyro's seed.
    :param checkpoint: saves the solves and the training, as well as the chains.
    :param options: passed to :class:`~pyro_dahmc.DelayedAcceptanceHMC`.
    """
    checkpoint = checkpoint or Checkpoint(None)
    require(
        isinstance(checkpoint, Checkpoint), "checkpoint must be a Checkpoint, as in Checkpoint('my_run', resume=True)."
    )
    (JitteredHMC if not exact else partial(DelayedAcceptanceHMC, model))(model, **options)  # bad options cost no solve
    earlier = checkpoint.load("training-settings") if checkpoint.has("training-settings") else {}
    budget = earlier.get("budget", _BUDGET) if budget is None else budget
    tensors = [value for value in (*args, *(model_kwargs or {}).values()) if torch.is_tensor(value)]
    checkpoint.claim("training-settings", {"budget": budget, "seed": seed, "data": digest(tensors), "exact": exact})
    session = Session(log=SolveLog(checkpoint.folder and checkpoint.folder / "training-solves.log"))
    try:
        with seeded(seed):
            if isinstance(model, RegressionModel):
                require(not args and not model_kwargs, "A BiotModel takes no arguments: it holds its data.")
                subject = _regression(model, forward, session, progress)
            else:
                problem = PyroProblem(model, forward, args, model_kwargs or {}, session, options.get("init_strategy"))
                subject = _any_model(model, problem, session, progress)
        solves = _solves_so_far(subject, checkpoint)
        plan = Plan(
            budget // subject.calls, exact, any_model=not isinstance(model, RegressionModel), device=subject.device
        )
        trainer = Trainer(seed, checkpoint, progress)
        outcome = remembered(checkpoint, lambda: train_in_rounds(subject.problem, solves, trainer, plan))
    except BaseException:
        session.close()
        raise
    if not exact:
        session.close()
    for doubt in outcome.doubts:
        warnings.warn(doubt, SurrogateWarning, stacklevel=2)
    surrogate = outcome.surrogate.to(subject.device)
    values = {name: value.to(subject.device) for name, value in subject.problem.values(outcome.start).items()}
    defaults = {
        "inverse_mass_matrix": outcome.covariance,
        "init_strategy": init_to_value(values=values),
        "adapt_mass_matrix": False,
        "full_mass": True,
        "target_accept_prob": 0.9,
        "pooled": True,
    }
    models = [subject.exact_model] * exact + [subject.around(surrogate)]
    kernel = (DelayedAcceptanceHMC if exact else JitteredHMC)(
        *models, checkpoint=checkpoint, guide=outcome.guide, defaults=defaults, **options
    )
    kernel.training_solves, kernel.surrogate = subject.calls * (outcome.solves or len(solves.successes()[0])), surrogate
    kernel.hellinger = None if exact else outcome.hellinger
    return kernel


class _Subject(NamedTuple):
    """A model and its solver, of either kind. One solve takes ``calls`` calls of the solver."""

    problem: Any
    solver: UserSolver
    solve: Callable[[Array], Array]
    first: tuple[Array, Array]  # a solve that has been made
    calls: int
    device: torch.device
    exact_model: Any
    around: Callable[[nn.Module], Any]  # a surrogate, to a model


def _any_model(model: Callable[..., Any], problem: PyroProblem, session: Session, progress: bool) -> _Subject:
    door = problem.door
    solver = UserSolver(door.predict, session, progress)
    first = to_array(door.vector([visit.arguments for visit in door.visits])), door.first_predictions
    return _Subject(
        problem,
        solver,
        solver,
        first,
        len(door.visits),
        problem.device,
        ExactModel(model, door),
        partial(SurrogateModel, model, door),
    )


def _regression(model: RegressionModel, forward: Any, session: Session, progress: bool) -> _Subject:
    problem, box = model.to(CPU), ways_to_call(forward)[0]
    solver = UserSolver(lambda parameters: to_array(box(to_tensor(parameters))), session, progress)
    own = offers(forward, "takes_batches")
    centre = problem.parameters(problem.prior_centre()[0][None])
    first = centre[0], solver(centre)[0]
    return _Subject(
        problem,
        solver,
        partial(predict, forward) if own else solver,
        first,
        1,
        model.device,
        model.with_forward(forward if own else box),
        model.with_forward,
    )


def _solves_so_far(subject: _Subject, checkpoint: Checkpoint) -> Solves:
    """A resumed run asks the same questions again, and the log answers them, if the solver is still the same."""
    workers = max((box.dispatcher.placement.workers for box in subject.solver.session.solvers), default=1)
    solves, earlier = Solves(subject.solve, workers), first_release_solves(checkpoint)
    known: Any = (
        [checkpoint.load("first-solve")]
        if checkpoint.has("first-solve")
        else [solve for solve in earlier if solve[1] is not None]
    )
    if known:
        subject.solver.check_unchanged(known[0][0], known[0][1], checkpoint)
    else:
        checkpoint.save("first-solve", subject.first)
    for parameters, answer in [*earlier, subject.first]:
        solves.add(parameters, answer)
    solves.count = subject.solver.done = 1
    return solves
