"""The one place where a model's calls of its solver become one vector, and one vector becomes their results."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.errors import InputError, SolverFailure, require
from pyro_dahmc.solvers.answers import Answer, pack, require_same_size
from pyro_dahmc.solvers.black_box import BlackBox, is_real_tensor
from pyro_dahmc.solvers.conventions import OWN, unpack
from pyro_dahmc.solvers.forward import offers
from pyro_dahmc.solvers.session import Pending, current_session
from pyro_dahmc.solvers.solve_store import Entry, SolveStore
from pyro_dahmc.solvers.task import SolverCall, fingerprint
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor
from pyro_dahmc.support.trees import leaves, map_leaves, replace_leaves

Solver = Callable[..., Any]
Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_SAME_CALLS = "Call it the same number of times, with arguments of the same shapes, whatever the latent values."


class _Reached(Exception):
    """Stops a model at its last call of the solver."""


@dataclass
class Call:
    """One of the model's calls. ``inferred`` numbers the leaves of its arguments that depend on latent sites."""

    arguments: Arguments
    answer: Answer
    inferred: list[int]

    def parts(self, arguments: Arguments) -> list[Tensor]:
        found = leaves(arguments)
        return [found[index] for index in self.inferred]

    @cached_property
    def signature(self) -> str | None:
        """The same for calls that differ only in the values that are inferred. ``None`` if that cannot be told."""
        return _signature(self.arguments, self.inferred)


def _signature(arguments: Arguments, inferred: list[int]) -> str | None:
    shapes = replace_leaves(arguments, inferred, lambda _, leaf: f"inferred {tuple(leaf.shape)}")
    return None if None in map(fingerprint, leaves(shapes)) else SolverCall(*shapes).key()


def same_argument(first: Any, second: Any) -> bool:
    """Objects that cannot be compared count as the same."""
    if torch.is_tensor(first) and torch.is_tensor(second):
        return first.shape == second.shape and bool(((first == second) | (first.isnan() & second.isnan())).all())
    if isinstance(first, np.ndarray | np.generic | int | float | str):
        return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")
    return True


def _beside(arguments: Arguments) -> Tensor:
    found = next(filter(is_real_tensor, leaves(arguments)), None)
    return to_tensor(0.0) if found is None else found


class ModelCalls:
    """Each method that returns a ``forward`` serves one run of the model."""

    def __init__(self, solver: BlackBox) -> None:
        self.solver, self.convention = solver, OWN
        self.made: list[Call] = []
        self.store: SolveStore | None = None

    def with_solver(self, solver: BlackBox) -> "ModelCalls":
        """The same calls, with no store."""
        calls = copy.copy(self)
        calls.solver, calls.store = solver, None
        return calls

    def entry(self, arguments: Arguments, inferred: list[int]) -> Entry | None:
        if not self.store or not (signature := _signature(arguments, inferred)):
            return None
        found = leaves(arguments)
        return Entry(self.store, signature, np.concatenate([[], *(to_array(found[i]).ravel() for i in inferred)]))

    def _solve(self, arguments: Arguments, inferred: list[int]) -> Answer:
        """Through the module's own call, if it has hooks or an overridden ``forward``."""
        entry, session = self.entry(arguments, inferred), current_session()
        if self.solver.dispatcher.task.vectorized and inferred:  # only what is inferred gets a batch dimension
            fixed = [
                index for index, leaf in enumerate(leaves(arguments)) if is_real_tensor(leaf) and index not in inferred
            ]
            arguments = replace_leaves(arguments, fixed, lambda _, leaf: self.solver.convert(leaf))
        if offers(self.solver, "answer"):
            with session.changed(entry=entry):
                return self.solver.answer(arguments, session)
        started = time.perf_counter()
        with session.changed(convention=OWN):
            answer = pack(self.solver(*arguments[0], **arguments[1]))
        if not np.isfinite(answer.values).all():
            raise SolverFailure("The solver failed for these parameters.")
        if entry:
            entry.keep(answer, time.perf_counter() - started)
        return answer

    def _hand_over(self, answer: Answer, values: Tensor, arguments: Arguments) -> Any:
        like = _beside(arguments)
        return unpack(answer.structure, values.to(like.device), self.convention, like.dtype)

    def _next(self, made: Iterator[Call]) -> Call:
        call = next(made, None)
        if call is None:
            raise InputError(f"The model calls the solver {len(self.made)} times, but sometimes more. {_SAME_CALLS}")
        return call

    def learning(self) -> Solver:
        """Solve, and note the calls. The latent values must require gradients."""
        self.made = []

        def forward(*args: Any, **kwargs: Any) -> Any:
            inferred = [
                index
                for index, leaf in enumerate(leaves((args, kwargs)))
                if is_real_tensor(leaf) and leaf.requires_grad
            ]
            arguments = map_leaves(lambda leaf: leaf.detach() if torch.is_tensor(leaf) else leaf, (args, kwargs))
            self.made.append(Call(arguments, self._solve(arguments, inferred), inferred))
            answer = self.made[-1].answer
            return self._hand_over(answer, to_tensor(answer.values), arguments)

        return forward

    def solving(self) -> Solver:
        """The exact model's forward map. It passes on whatever it is given."""
        made = iter(self.made)

        def forward(*args: Any, **kwargs: Any) -> Any:
            call = self._next(made)
            try:
                answer = self._solve((args, kwargs), call.inferred)
            except Pending:
                if call is self.made[-1]:
                    raise
                answer = call.answer  # no later call depends on it, so those can be started too
            require_same_size(answer, call.answer.values.size)
            return self._hand_over(answer, to_tensor(answer.values), (args, kwargs))

        return forward

    def answering(self, predictions: Tensor, seen: list[Arguments] | None = None) -> Solver:
        """Deal out ``predictions``, whatever is asked. What is asked goes to ``seen``."""
        made, parts = iter(self.made), iter(predictions.split([call.answer.values.size for call in self.made]))

        def forward(*args: Any, **kwargs: Any) -> Any:
            if seen is not None:
                seen.append((args, kwargs))
            return self._hand_over(self._next(made).answer, next(parts), (args, kwargs))

        return forward

    @property
    def first_predictions(self) -> Array:
        return np.concatenate([call.answer.values for call in self.made])

    def places(self) -> Iterator[tuple[Array, Array]]:
        """Where each call's inputs and outputs lie in the two vectors."""
        inputs = outputs = 0
        for call in self.made:
            taken, given = sum(part.numel() for part in call.parts(call.arguments)), call.answer.values.size
            yield inputs + np.arange(taken), outputs + np.arange(given)
            inputs, outputs = inputs + taken, outputs + given

    def calls_in(
        self, run: Callable[[Solver], Any], predictions: Array | None = None, whole: bool = False
    ) -> list[Arguments]:
        """What ``run`` asks, at no solve. Unless it is to run ``whole``, it is stopped at its last call."""
        seen: list[Arguments] = []
        answer = self.answering(to_tensor(self.first_predictions if predictions is None else predictions), seen)

        def forward(*args: Any, **kwargs: Any) -> Any:
            if len(seen) + 1 == len(self.made) and not whole:
                seen.append((args, kwargs))
                raise _Reached
            return answer(*args, **kwargs)

        with suppress(_Reached):
            run(forward)
        require(
            len(seen) == len(self.made),
            f"The model calls the solver {len(self.made)} times, but sometimes {len(seen)}. {_SAME_CALLS}",
        )
        return seen

    def vector(self, calls: list[Arguments]) -> Tensor:
        parts = [part for call, asked in zip(self.made, calls, strict=True) for part in call.parts(asked)]
        return torch.cat([part.reshape(-1).to(parts[0].device, torch.float64) for part in parts])

    def check_calls(self, calls: list[Arguments]) -> None:
        """At other latent values, only the inferred arguments may differ, and not in shape."""
        for call, asked in zip(self.made, calls, strict=True):
            first, second = leaves(call.arguments), leaves(asked)
            require(len(first) == len(second), f"The solver's arguments vary in number. {_SAME_CALLS}")
            for index, (one, other) in enumerate(zip(first, second, strict=True)):
                if index in call.inferred:
                    require(one.shape == other.shape, f"The solver's arguments vary in shape. {_SAME_CALLS}")
                else:
                    require(
                        same_argument(one, other),
                        "An argument of the solver varies from run to run, but has no gradient. Pass what depends on "
                        "latent sites as tensors, without detach(), item() or numpy(): the solver gets them as arrays.",
                    )

    def answer_to(self, call: Call, inputs: Array) -> Array:
        """Solve one call for other values of what is inferred, in the current session."""
        parts = iter(np.split(inputs, np.cumsum([part.numel() for part in call.parts(call.arguments)])))
        arguments = replace_leaves(
            call.arguments, call.inferred, lambda _, leaf: to_tensor(next(parts), leaf.device).reshape(leaf.shape)
        )
        answer = self._solve(arguments, call.inferred)
        require_same_size(answer, call.answer.values.size)
        return answer.values

    def predict(self, parameters: Array) -> Array:
        """Solve all the calls for one vector."""
        answers = []
        for call, (inputs, _) in zip(self.made, self.places(), strict=True):
            with suppress(Pending):
                answers.append(self.answer_to(call, parameters[inputs]))
        return np.concatenate(answers)
