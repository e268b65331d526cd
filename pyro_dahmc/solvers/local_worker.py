"""One process that solves. Each has an executor of its own, so that its death or time-out harms no other solve."""

import os
import subprocess
import tempfile
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

from pyro_dahmc.errors import InputError
from pyro_dahmc.solvers.task import Solved, SolverCall, Task

_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"
# Its pipe closes however this process ends. A thread in the worker could be locked out by the solver.
_GUARDIAN = 'read line; kill -s KILL -- "-$(cat "$0")"; rm -f "$0"'
_pickled_task = b""  # in the worker


def _settle_in(pickled_task: bytes, pid_file: str | None) -> None:
    """Loky also runs this in the worker with which it replaces one whose memory has grown."""
    global _pickled_task
    _pickled_task = pickled_task
    if pid_file:
        os.setsid()  # its children can then be ended with it, and Ctrl-C reaches the parent alone
        Path(pid_file).write_text(str(os.getpid()))


def in_worker() -> bool:
    return bool(_pickled_task)


@cache
def _task() -> Any:
    return cloudpickle.loads(_pickled_task)


def _solve(calls: list[SolverCall]) -> Solved | None:
    task = _task()
    return task.timed(calls) if calls else None


class LocalWorker:
    def __init__(self, task: Task, threads: int) -> None:
        from loky import ProcessPoolExecutor

        self._executor: Any = None
        self._guardian: subprocess.Popen[bytes] | None = None
        pid_file = None
        if hasattr(os, "setsid"):
            handle, pid_file = tempfile.mkstemp(prefix="pyro-dahmc-worker-")
            os.close(handle)
            self._guardian = subprocess.Popen(
                ["sh", "-c", _GUARDIAN, pid_file],
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        try:
            arguments, limits = (cloudpickle.dumps(task), pid_file), dict.fromkeys(_LIMITS, str(threads))
            self._executor = ProcessPoolExecutor(1, initializer=_settle_in, initargs=arguments, env=limits)
            self.submit([]).result()
        except Exception as error:
            self.end()
            raise InputError(
                f"The solver cannot be started in a worker process ({error}). "
                "Let it open its files and connections when it is called, or leave out workers and timeout."
            ) from error

    def submit(self, calls: list[SolverCall]) -> Future[Solved]:
        return self._executor.submit(_solve, calls)

    def end(self) -> None:
        guardian, self._guardian = self._guardian, None
        if guardian:
            guardian.communicate(b"\n")
        if self._executor:
            self._executor.shutdown(wait=False, kill_workers=guardian is None)
