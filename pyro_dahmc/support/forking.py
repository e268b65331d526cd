"""A forked process, which does on a second core what threads cannot: imports, figures and other work in Python."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any, Self, TypeVar

from pyro_dahmc.support.tensors import safe_to_fork
from pyro_dahmc.support.threads import available_cores

Answer = TypeVar("Answer")
_PATIENCE = 60.0  # seconds; a fork can inherit a lock that some other thread held


def _serve(pipe: Any, prepare: Callable[[], Any] | None) -> None:
    """Until the parent closes the pipe or dies. Signals are the parent's business."""
    for number in signal.valid_signals():
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_IGN)
    if prepare:
        prepare()
    while True:
        pipe.send(pipe.recv()())


class Helper:
    """Where a fork is unsafe or useless, and once the helper has failed, work is done here when it is collected."""

    def __init__(self, prepare: Callable[[], Any] | None = None) -> None:
        self._process = 0
        if sys.platform != "linux" or available_cores() == 1 or not safe_to_fork():
            return
        self._pipe, other_end = Pipe()
        with other_end, suppress(OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads
            self._process = os.fork()
            if not self._process:
                try:
                    self._pipe.close()
                    _serve(other_end, prepare)
                finally:
                    os._exit(0)

    def begin(self, work: Callable[[], Answer]) -> Callable[[], Answer]:
        """Return the function that collects the answer. ``work`` must pickle, and bear being done twice."""
        if self._process:
            with suppress(OSError):
                self._pipe.send(work)

        def collect() -> Answer:
            with suppress(EOFError, OSError):
                if self._process and self._pipe.poll(_PATIENCE):
                    return self._pipe.recv()
            self.close()
            return work()

        return collect

    def close(self) -> None:
        if self._process:
            self._pipe.close()
            with suppress(OSError):
                os.kill(self._process, signal.SIGKILL)
                os.waitpid(self._process, 0)
            self._process = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()
