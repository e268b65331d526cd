"""Keeping solves under way, and deciding what a death or a time-out means."""

import math
import os
import queue
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

from pyro_dahmc.errors import SolverUnavailable, SurrogateWarning
from pyro_dahmc.solvers.answers import Answer
from pyro_dahmc.solvers.local_worker import LocalWorker
from pyro_dahmc.solvers.solve_clock import SolveClock
from pyro_dahmc.solvers.task import Solved, SolverCall, Task
from pyro_dahmc.support.threads import available_cores

_BATCH = 64  # the solves that are gathered for each call of a vectorized function
_MOST_WARNINGS = 3
_DIED = (
    "The solver's process died twice at the parameters {}. That is a failed solve, so the posterior leaves them out."
)


class Placement(NamedTuple):
    """Where solves run. ``in_threads`` suits a function that only waits for a server."""

    workers: int = 1
    executor: Executor | None = None
    timeout: float | None = None
    on_timeout: str = "stop"
    in_threads: bool = False

    @property
    def inline(self) -> bool:
        return self.workers == 1 and self.executor is None and self.timeout is None


class _Job(NamedTuple):
    call: SolverCall
    keep: Callable[[Answer | None, float], None]
    future: Future[tuple[Answer | None, str]]  # with a warning


class _Lane:
    """One solve at a time, in one place."""

    def __init__(self, task: Task, placement: Placement, clock: SolveClock) -> None:
        self.task, self.placement = task, placement
        self.clock = clock if placement.executor else SolveClock(placement.timeout, 1)  # a local worker has no queue
        self.worker: LocalWorker | None = None
        self.busy = self.closed = False

    def serve(self, batches: queue.SimpleQueue[list[_Job] | None]) -> None:
        while (jobs := batches.get()) and not self.closed:
            self.run(jobs)
        self.end_worker()

    def run(self, jobs: list[_Job]) -> None:
        started, self.busy = time.perf_counter(), True
        try:
            outcomes = self._solve([job.call for job in jobs])
            for job, outcome in zip(jobs, outcomes, strict=True):
                job.keep(outcome[0], (time.perf_counter() - started) / len(jobs))
        except BaseException as error:
            for job in jobs:
                job.future.set_exception(error)
        else:
            for job, outcome in zip(jobs, outcomes, strict=True):
                job.future.set_result(outcome)
        finally:
            self.busy = False

    def _solve(self, calls: list[SolverCall]) -> list[tuple[Answer | None, str]]:
        if self.placement.inline or self.placement.in_threads:
            return [(answer, "") for answer in self.task(calls)]
        for _ in range(2):
            future = self._submit(calls)
            late = not self.clock.finishes(future)
            if not late and not _died(future):
                answers, seconds = future.result()
                if not (late := seconds > (self.placement.timeout or math.inf)):
                    return [(answer, "") for answer in answers]
            future.cancel()
            self.end_worker()
            if self.closed:
                raise SolverUnavailable("The run has ended.")
            if late:
                break
        if len(calls) > 1:  # find the row that is to blame
            return [self._solve([call])[0] for call in calls]
        return [(None, self._late(calls[0]) if late else _DIED.format(calls[0]))]

    def _late(self, call: SolverCall) -> str:
        late = f"A solve took over {self.placement.timeout:g} s, at the parameters {call}."
        if self.placement.on_timeout == "stop":
            raise SolverUnavailable(
                f'{late} Raise timeout, or set on_timeout="reject" to exclude such parameters from the posterior. '
                "A run with a checkpoint can then resume."
            )
        return f"{late} It counts as a failed solve, so slow parameters are excluded from the posterior."

    def _submit(self, calls: list[SolverCall]) -> Future[Solved]:
        if self.placement.executor is not None:
            try:
                return self.placement.executor.submit(self.task.timed, calls)
            except BrokenExecutor as error:
                raise SolverUnavailable(
                    f"The executor is broken ({error}). Make a new one; a run with a checkpoint can then resume."
                ) from error
        for last in False, True:
            worker = self.worker = self.worker or LocalWorker(
                self.task, max(available_cores() // self.placement.workers, 1)
            )
            if self.closed:
                raise SolverUnavailable("The run has ended.")
            with nullcontext() if last else suppress(BrokenExecutor):
                return worker.submit(calls)
            self.end_worker()  # it died while idle
        raise AssertionError

    def end_worker(self) -> None:
        worker, self.worker = self.worker, None
        if worker:
            worker.end()


def _died(future: Future[Any]) -> bool:
    error = None if future.cancelled() else future.exception()
    return future.cancelled() or isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # Dask's


def _close(lanes: list[_Lane], batches: queue.SimpleQueue[list[_Job] | None], owner: int) -> None:
    if os.getpid() == owner:
        for lane in lanes:
            lane.closed = True
        for lane in lanes:
            batches.put(None)
            lane.end_worker()


class Dispatcher:
    """Answers are collected in the order of asking, so no result depends on which solve finishes first."""

    def __init__(self, task: Task, placement: Placement) -> None:
        self.task, self.placement = task, placement
        self.width = placement.workers * (_BATCH if task.vectorized else 1)
        self._warnings = 0
        self._reset()

    def _reset(self) -> None:
        self._owner = os.getpid()
        self._jobs: dict[str, _Job] = {}
        self._clock = SolveClock(self.placement.timeout, self.placement.workers)
        self._unsent: list[_Job] = []
        self._lanes: list[_Lane] = []
        self._batches: queue.SimpleQueue[list[_Job] | None] = queue.SimpleQueue()
        self._finish = weakref.finalize(self, _close, self._lanes, self._batches, self._owner)

    def __reduce__(self) -> Any:
        return Dispatcher, (self.task, self.placement)

    @property
    def under_way(self) -> int:
        return sum(lane.busy for lane in self._lanes)

    def ask(self, key: str, call: SolverCall, keep: Callable[[Answer | None, float], None]) -> None:
        """``keep`` is given the answer and the seconds as soon as the solve returns."""
        if self._owner != os.getpid():  # a forked child has none of the threads
            self._reset()
        if key not in self._jobs:
            self._jobs[key] = _Job(call, keep, Future())
            self._unsent.append(self._jobs[key])
            if not self.task.vectorized:
                self._send()
                if self.placement.inline and self._jobs[key].future.exception():
                    self.collect(key)  # raises it before any further solve

    def knows(self, key: str) -> bool:
        return key in self._jobs

    def collect(self, key: str) -> Answer | None:
        job = self._jobs.pop(key)
        try:
            if any(job is unsent for unsent in self._unsent):
                self._send()
            answer, warning = job.future.result()
        except BaseException:
            self.close()
            raise
        if warning and self._warnings < _MOST_WARNINGS:
            self._warnings += 1
            warnings.warn(warning, SurrogateWarning, stacklevel=2)
        return answer

    def _send(self) -> None:
        groups: dict[Any, list[_Job]] = {}
        for job in self._unsent:
            groups.setdefault(job.call.batch_key() if self.task.vectorized else "", []).append(job)
        self._unsent = []
        for jobs in groups.values():
            size = math.ceil(len(jobs) / self.placement.workers)
            for start in range(0, len(jobs), size):
                self._start(jobs[start : start + size])

    def _start(self, jobs: list[_Job]) -> None:
        if self.placement.inline:
            return _Lane(self.task, self.placement, self._clock).run(jobs)
        while len(self._lanes) < self.placement.workers:
            self._lanes.append(_Lane(self.task, self.placement, self._clock))
            threading.Thread(target=self._lanes[-1].serve, args=(self._batches,), daemon=True).start()
        return self._batches.put(jobs)

    def close(self) -> None:
        self._finish()
        self._reset()
