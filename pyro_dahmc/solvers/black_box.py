"""A user's function as a forward map."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pyro_dahmc.errors import SolverFailure, require, require_choice
from pyro_dahmc.solvers.answers import Answer, require_same_size
from pyro_dahmc.solvers.conventions import unpack
from pyro_dahmc.solvers.dispatch import Dispatcher, Placement
from pyro_dahmc.solvers.forward import placement_of, stack_with_failures
from pyro_dahmc.solvers.session import Pending, Session, current_session
from pyro_dahmc.solvers.solve_log import SolveLog
from pyro_dahmc.solvers.solve_store import Entry
from pyro_dahmc.solvers.task import SolverCall, Task
from pyro_dahmc.support.tensors import to_array, to_tensor
from pyro_dahmc.support.trees import leaves, map_leaves

_LOG = logging.getLogger("pyro_dahmc")


def is_real_tensor(leaf: Any) -> bool:
    return torch.is_tensor(leaf) and leaf.is_floating_point()


class BlackBox(nn.Module):
    """A NumPy or SciPy function as a forward map, with no gradient.

    A model calls it as it would call ``function``. Tensors arrive as NumPy arrays, in float64 if they are real, and
    everything else as it is. Called on one tensor outside a kernel, it maps ``(..., P)`` to ``(..., N)``.

    :param function: to reject the parameters, it returns NaN or raises :class:`~pyro_dahmc.SolverFailure`.
    :param workers: how many solves run at once: in local processes, or on ``executor``.
    :param executor: any :class:`concurrent.futures.Executor`. It is never shut down here.
    :param timeout: seconds for one solve, after which a local worker is ended, with its children.
    :param on_timeout: ``"stop"`` saves the run and raises :class:`~pyro_dahmc.SolverUnavailable`. ``"reject"``
        counts a failed solve, which excludes slow parameters from the posterior.
    :param vectorized: the real tensors arrive with a leading batch dimension, and the results must have it too.
    :param retries: how often to try again after a ``ConnectionError`` or ``TimeoutError``, before
        raising :class:`~pyro_dahmc.SolverUnavailable`. Any other exception surfaces as itself.
    :param retry_wait: seconds before the first retry; each later wait is twice as long.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        workers: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        on_timeout: str = "stop",
        vectorized: bool = False,
        retries: int = 3,
        retry_wait: float = 1.0,
    ) -> None:
        super().__init__()
        require(callable(function), "BlackBox needs a function from parameters to predictions.")
        require(retries >= 0 and retry_wait >= 0, "retries and retry_wait must not be negative.")
        require(isinstance(workers, int | np.integer) and workers >= 1, "workers must be a whole number, at least 1.")
        require(timeout is None or 0 < timeout < math.inf, "timeout must be a positive number of seconds.")
        require_choice("on_timeout", on_timeout, ("stop", "reject"))
        require(
            executor is None or (hasattr(executor, "submit") and not hasattr(executor, "get_executor")),
            "executor must be a concurrent.futures.Executor. For a Dask client, pass client.get_executor().",
        )
        if executor is not None and workers == 1:
            _LOG.warning(
                "This BlackBox has an executor, but runs one solve at a time. Set workers to the executor's size."
            )
        self.dispatcher = Dispatcher(
            Task(function, retries, retry_wait, vectorized), Placement(int(workers), executor, timeout, on_timeout)
        )

    @property
    def function(self) -> Callable[..., Any]:
        return self.dispatcher.task.function

    def convert(self, tensor: Tensor) -> Any:
        """A tensor, as the function takes it."""
        array = to_array(tensor) if tensor.is_floating_point() else tensor.detach().cpu().numpy()
        return array.copy()[()]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        session, tensors = current_session(), [leaf for leaf in leaves((args, kwargs)) if is_real_tensor(leaf)]
        require(
            not (session.needs_gradient and any(tensor.requires_grad for tensor in tensors)),
            "A black box has no gradient, so it cannot drive trajectories. Give this kernel a surrogate in torch, "
            "let adaptive_kernel train one, or use DelayedAcceptanceRandomWalk.",
        )
        like = tensors[0] if tensors else to_tensor(0.0)
        one_tensor = len(args) == 1 and not kwargs and is_real_tensor(args[0]) and like.ndim > 0
        if one_tensor and like.ndim > 1 and session.convention.rows:
            rows = like.reshape(-1, like.shape[-1])
            answers = self._answers([((row,), {}) for row in rows], session)
            values = to_tensor(stack_with_failures([answer and answer.values for answer in answers]), like.device)
            return values.reshape(*like.shape[:-1], -1).to(like.dtype if session.convention.cast else torch.float64)
        answer = self.answer((args, kwargs), session)
        require_same_size(answer, session.sizes.setdefault((session.calls, like.shape), answer.values.size))
        return unpack(
            answer.structure,
            to_tensor(answer.values, like.device),
            session.convention if one_tensor else session.convention._replace(flat=False),
            like.dtype,
        )

    def answer(self, arguments: Any, session: Session) -> Answer:
        (answer,) = self._answers([arguments], session)
        if answer is None:
            raise SolverFailure("The solver failed for these parameters.")
        return answer

    def _answers(self, arguments: list[Any], session: Session) -> list[Answer | None]:
        dispatcher, log, entry, keys, stored = self.dispatcher, session.log, session.entry, [], None
        if session.refusing:
            raise Pending
        session.calls += 1
        session.solvers.add(self)
        for number, tree in enumerate(arguments):
            varying = tuple(index for index, leaf in enumerate(leaves(tree)) if is_real_tensor(leaf))
            args, kwargs = map_leaves(lambda leaf: self.convert(leaf) if torch.is_tensor(leaf) else leaf, tree)
            call = SolverCall(args, kwargs, varying)
            # The place in the model tells apart two solvers that are given the same arguments.
            key = call.key(session.position) if log.active or dispatcher.width > 1 else ""
            keys.append(f"{session.calls}.{number}:{key}")
            idle = session.asking and dispatcher.width == 1
            if not (keys[-1] in log.answers or idle or dispatcher.knows(keys[-1])):
                stored = entry.answer() if entry and not session.afresh else None
                if not stored:
                    dispatcher.ask(keys[-1], call, partial(_keep, log, keys[-1], entry))
        if session.asking:
            raise Pending
        if entry and stored:  # with an entry there is one call
            entry.store.reused += 1
            return [stored]
        return [dispatcher.collect(key) if dispatcher.knows(key) else log.answers[key] for key in keys]


def _keep(log: SolveLog, key: str, entry: Entry | None, answer: Answer | None, seconds: float) -> None:
    log.add(key, answer, seconds)
    if entry:
        entry.keep(answer, seconds)


class TorchSolver(BlackBox):
    """A torch function or module as a black box. ``batch_of_one`` serves one that takes only ``(B, P)``."""

    def __init__(self, function: Callable[..., Any], batch_of_one: bool = False) -> None:
        super().__init__(partial(_on_one_row, function) if batch_of_one else function, retries=0)
        self.module = [function]  # in a list, so that it does not become a part of this module

    def convert(self, tensor: Tensor) -> Tensor:
        module = self.module[0]
        state = [*module.parameters(), *module.buffers()] if isinstance(module, nn.Module) else []
        device, dtype = placement_of(module) if state else (tensor.device, torch.float64)
        return tensor.detach().to(device, dtype if tensor.is_floating_point() else tensor.dtype).clone()


def _on_one_row(function: Callable[[Tensor], Tensor], parameters: Tensor) -> Tensor:
    return function(parameters[None])[0]


def ways_to_call(forward: Any) -> list[BlackBox]:
    """The black boxes that ``forward`` may be meant as, the likeliest first."""
    if isinstance(forward, BlackBox):
        return [forward]
    if isinstance(forward, nn.Module):
        return [TorchSolver(forward), TorchSolver(forward, batch_of_one=True)]
    return [BlackBox(forward), TorchSolver(forward)]
