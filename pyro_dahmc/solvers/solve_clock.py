"""Timing a solve that may first wait in somebody else's queue."""

import threading
import time
from concurrent.futures import Future, wait
from typing import Any

from pyro_dahmc.errors import SolverUnavailable

_LOOKS = 10  # at the queue, within one time-out
_BLOCKED = 10  # time-outs for which an abandoned solve may hold up the queue


class SolveClock:
    """A queue seldom says when a solve starts, so the clock starts at the latest moment at which it can have."""

    def __init__(self, timeout: float | None, workers: int) -> None:
        self.timeout, self.workers = timeout, workers
        self._lock = threading.Lock()
        self._awaited: list[Future[Any]] = []
        self._abandoned: list[Future[Any]] = []
        self._finished, self._queue_tells = 0, False

    def __reduce__(self) -> Any:
        return SolveClock, (self.timeout, self.workers)

    def finishes(self, future: Future[Any]) -> bool:
        """Wait, and say whether the solve ended before it can be known to have had its time."""
        if self.timeout is None:
            return bool(wait([future]).done)
        with self._lock:
            ahead, finished = list(self._awaited), self._finished
            self._awaited.append(future)
        started = moved = time.monotonic()
        last_ahead = finished + self.workers - 1
        try:
            while not wait([future], self.timeout / _LOOKS).done:
                now, running = time.monotonic(), future.running()
                self._queue_tells |= running
                if min(self._finished, last_ahead) > finished:  # it may have taken the place of one that ended
                    finished, started, moved = self._finished, now, now
                if (self._queue_tells and not running) or any(other in self._awaited for other in ahead):
                    started = now
                if now - started > self.timeout:
                    self._abandoned.append(future)
                    return False
                if now - moved > _BLOCKED * self.timeout and not running and any(f.running() for f in self._abandoned):
                    raise SolverUnavailable(
                        "Solves that timed out still fill the executor. Restart it, or use local workers, which can be "
                        "ended. A run with a checkpoint can then resume."
                    )
            return True
        finally:
            with self._lock:
                self._awaited.remove(future)
                self._finished += 1
