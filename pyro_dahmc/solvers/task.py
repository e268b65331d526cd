"""One call of a user's function, wherever it runs. Workers import this, so it needs no torch."""

import copy
import hashlib
import inspect
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyro_dahmc.errors import SolverFailure, SolverUnavailable, require
from pyro_dahmc.solvers.answers import Answer, pack, shapes_in
from pyro_dahmc.support.trees import leaves, map_leaves, replace_leaves


class SolverCall(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    varying: tuple[int, ...] = ()  # which leaves were real tensors, and are stacked for a vectorized function

    def key(self, position: bytes = b"") -> str:
        """The same for the same arguments, from one run of a program to the next.

        What cannot be seen into, such as a lambda, may depend on the latent sites, so ``position`` stands for it.
        """
        checksum = hashlib.sha256(repr(sorted(self.kwargs)).encode())
        for leaf in leaves(self[:2]):
            checksum.update(fingerprint(leaf) or type(leaf).__name__.encode() + position)
        return checksum.hexdigest()[:32]

    def batch_key(self) -> tuple[Any, ...]:
        """The same for calls that one call of a vectorized function can serve."""
        parts = (
            leaf.shape if index in self.varying else fingerprint(leaf) or id(leaf)
            for index, leaf in enumerate(leaves(self[:2]))
        )
        return *sorted(self.kwargs), *parts

    def __str__(self) -> str:
        found = leaves(self[:2])
        return ", ".join(str(found[index].tolist()) for index in self.varying)[:2000]


def fingerprint(leaf: Any) -> bytes | None:
    """``None`` for what does not show its contents. A function is pickled by its name alone."""
    leaf = leaf.detach().cpu().numpy() if hasattr(leaf, "detach") else leaf
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind != "O":
        return f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes()
    try:
        return None if inspect.isfunction(leaf) else pickle.dumps(leaf)
    except Exception:  # a lock or an open file, and each has its own exception
        return None


class Solved(NamedTuple):
    answers: list[Answer | None]
    seconds: float  # where it ran, so without any wait in a queue


@dataclass(frozen=True)
class Task:
    function: Callable[..., Any]
    retries: int
    retry_wait: float
    vectorized: bool

    def __call__(self, calls: list[SolverCall]) -> list[Answer | None]:
        """``None`` is a failed solve. Only a vectorized function is given more than one call."""
        try:
            if self.vectorized:
                answers = _split(self._patiently(_stacked(calls)), len(calls))
            else:
                answers = [pack(self._patiently(calls[0]))]
        except SolverFailure:  # it does not say which row failed
            return [None] if len(calls) == 1 else [self([call])[0] for call in calls]
        return [answer if np.isfinite(answer.values).all() else None for answer in answers]

    def timed(self, calls: list[SolverCall]) -> Solved:
        started = time.perf_counter()
        return Solved(self(calls), time.perf_counter() - started)

    def _patiently(self, call: SolverCall) -> Any:
        for attempt in range(self.retries + 1):
            if attempt:
                time.sleep(self.retry_wait * 2 ** (attempt - 1))
            try:
                args, kwargs = _with_varying(call, lambda _, leaf: copy.copy(leaf))  # the function may overwrite them
                return self.function(*args, **kwargs)
            except (ConnectionError, TimeoutError) as error:
                cause = error
        raise SolverUnavailable(
            f"The solver could not be reached in {self.retries + 1} tries ({cause}). "
            "Bring it back; a run with a checkpoint can then resume."
        ) from cause


def _with_varying(call: SolverCall, change: Callable[[int, Any], Any]) -> Any:
    return replace_leaves(call[:2], call.varying, change)


def _stacked(calls: list[SolverCall]) -> SolverCall:
    rows = [leaves(call[:2]) for call in calls]
    args, kwargs = _with_varying(calls[0], lambda index, _: np.stack([row[index] for row in rows]))
    return SolverCall(args, kwargs)


def _split(result: Any, count: int) -> list[Answer]:
    result = np.asarray(result) if isinstance(result, list) else result
    shapes = shapes_in(pack(result).structure)
    require(
        all(shape[:1] == (count,) for shape in shapes),
        f"A vectorized solver was given {count} sets of parameters, but returned the shapes {shapes}. "
        "Each result needs the batch as its first dimension.",
    )
    return [pack(map_leaves(partial(_row, row), result)) for row in range(count)]


def _row(row: int, leaf: Any) -> Any:
    return leaf if not np.ndim(leaf) else leaf[row] if hasattr(leaf, "detach") else np.asarray(leaf)[row]
