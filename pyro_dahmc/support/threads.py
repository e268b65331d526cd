"""One pool of threads for compiled code, and keeping the libraries' own pools out of its way."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController, threadpool_limits

_limit: int | None = None


def available_cores() -> int:
    """The cores that this job may use: its affinity mask, or less under ``OMP_NUM_THREADS``."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return _limit or (min(cores, max(int(allowed), 1)) if allowed.isdigit() else cores)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits a pool without its threads."""
    return ThreadPoolExecutor(workers)


def run_all(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Apply ``work``, which should release the GIL, to every item. Each thread, the caller's too, takes the next."""
    if len(items) == 1 or (threads := min(len(items), available_cores())) == 1:
        return [work(item) for item in items]
    results, waiting = [None] * len(items), deque(enumerate(items))

    def share() -> None:
        while True:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            results[index] = work(item)

    others = [_pool(os.getpid(), available_cores() - 1).submit(share) for _ in range(1, threads)]
    share()
    for other in others:
        if not other.cancel():
            other.result()
    return results


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """A job that has not loaded torch, such as inspecting a file, does not load it for this."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """For this package's own algebra, between calls of a user's solver, which keeps all its threads."""
    with _blas().limit(limits=1), torch_threads(1):
        yield


@contextmanager
def own_threads(cores: int | None = None) -> Iterator[None]:
    """Give ``cores`` to this package's pool, and one thread each to BLAS and torch.

    Their idle threads spin, and the matrices here are too small to gain from them. It also makes
    results independent of the number of cores.
    """
    global _limit
    before, _limit = _limit, cores or _limit
    try:
        with threadpool_limits(1, user_api="blas"), torch_threads(1):
            yield
    finally:
        _limit = before
