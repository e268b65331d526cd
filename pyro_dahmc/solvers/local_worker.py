"""One process that solves. Each has an executor of its own, so that its death or time-out harms no other solve."""

import os
import subprocess
from concurrent.futures import Future
from typing import Any

from pyro_dahmc.errors import InputError
from pyro_dahmc.solvers.answers import Answer
from pyro_dahmc.solvers.task import SolverCall, Task

_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"
_task: Any = None  # in the worker


def _settle_in(task: Task) -> int:
    global _task
    _task = task
    if hasattr(os, "setsid"):
        os.setsid()  # its children can then be ended with it, and Ctrl-C reaches the parent alone
    return os.getpid()


def _solve(calls: list[SolverCall]) -> list[Answer | None]:
    return _task(calls)


class LocalWorker:
    def __init__(self, task: Task, threads: int) -> None:
        from loky import ProcessPoolExecutor

        self._executor = ProcessPoolExecutor(1, env=dict.fromkeys(_LIMITS, str(threads)))
        self._guardian: subprocess.Popen[bytes] | None = None
        try:
            process = self._executor.submit(_settle_in, task).result()
        except Exception as error:
            self.end()
            raise InputError(
                f"The solver cannot be started in a worker process ({error.__cause__ or error}). "
                "Let it open its files and connections when it is called, or leave out workers and timeout."
            ) from error
        if hasattr(os, "setsid"):
            # The pipe closes however this process ends. A thread in the worker could be locked out by the solver.
            script = f"read line; kill -s KILL -- -{process}"
            self._guardian = subprocess.Popen(
                ["sh", "-c", script], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
            )

    def submit(self, calls: list[SolverCall]) -> Future[list[Answer | None]]:
        return self._executor.submit(_solve, calls)

    def end(self) -> None:
        guardian, self._guardian = self._guardian, None
        if guardian:
            guardian.communicate(b"\n")
        self._executor.shutdown(wait=False, kill_workers=guardian is None)
