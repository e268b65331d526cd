"""Keeping a solver's answers: across a resume, and as training data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.solvers.forward import ArrayMap, predict, stack_with_failures
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint


def _attempt(forward: Callable[[Tensor], Tensor], parameters: Array) -> list[Array | None]:
    try:
        return [row if np.isfinite(row).all() else None for row in predict(forward, parameters)]
    except SolverFailure:
        return [None] * len(parameters)


class Journal(ArrayMap):
    """Solves each set of parameters once. A resumed run asks the same questions, and gets the saved answers."""

    def __init__(self, forward: Callable[[Tensor], Tensor], checkpoint: Checkpoint) -> None:
        super().__init__()
        self._forward, self._checkpoint = forward, checkpoint
        self._answers: dict[bytes, Array | None] = {}
        self._asked: set[bytes] = set()
        self._unsaved: list[tuple[Array, Array | None]] = []
        self._parts = 0
        while checkpoint.has(f"solves-{self._parts}"):
            self._answers.update({row.tobytes(): answer for row, answer in checkpoint.load(f"solves-{self._parts}")})
            self._parts += 1
        self._check_solver()

    @property
    def calls(self) -> int:
        """The solves that this run has needed, whether it made them or found them."""
        return len(self._asked)

    def left_of(self, budget: int) -> int:
        return budget - self.calls

    def _check_solver(self) -> None:
        for key, answer in self._answers.items():
            if answer is not None:
                (now,) = _attempt(self._forward, np.frombuffer(key)[None].copy())
                same = now is not None and now.shape == answer.shape and np.allclose(now, answer, rtol=1e-7, atol=0)
                return require(same, self._checkpoint.refusal("the solver changed"))
        return None

    def predict(self, parameters: Array) -> Array:
        keys = [row.tobytes() for row in parameters]
        self._asked.update(keys)
        new = [index for index, key in enumerate(keys) if key not in self._answers]
        size = getattr(self._forward, "batch_size", 1)
        try:
            for start in range(0, len(new), size):
                rows = parameters[new[start : start + size]]
                for row, answer in zip(rows, _attempt(self._forward, rows), strict=True):
                    self._answers[row.tobytes()] = answer
                    self._unsaved.append((row, answer))
                if self._checkpoint.due():
                    self.save()
        except BaseException:
            self.save()
            raise
        return stack_with_failures([self._answers[key] for key in keys])

    def save(self) -> None:
        if self._unsaved:
            self._checkpoint.save(f"solves-{self._parts}", self._unsaved)
            self._parts, self._unsaved = self._parts + 1, []


class Recorder(ArrayMap):
    """The exact forward map, keeping the latest successful solves while ``recording``."""

    def __init__(self, forward: Callable[[Tensor], Tensor], capacity: int = 2000) -> None:
        super().__init__()
        self._forward, self._capacity = forward, capacity
        self.recording = True
        # Keyed by parameters, so that a transition which is interrupted and repeated counts once.
        self._solves: dict[bytes, Array] = {}

    def predict(self, parameters: Array) -> Array:
        predictions = predict(self._forward, parameters)
        if self.recording:
            for row, answer in zip(parameters, predictions, strict=True):
                if np.isfinite(answer).all():
                    self._solves[row.tobytes()] = answer
            while len(self._solves) > self._capacity:
                del self._solves[next(iter(self._solves))]
        return predictions

    def solves(self) -> tuple[Array, Array]:
        return np.array([np.frombuffer(key) for key in self._solves]), np.array(list(self._solves.values()))

    def restore(self, solves: Any = ((), ()), recording: bool = True) -> None:
        self._solves = {row.tobytes(): answer for row, answer in zip(*solves, strict=True)}
        self.recording = recording
