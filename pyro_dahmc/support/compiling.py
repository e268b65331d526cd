"""Numba's decorator, with its cache wherever one can be written."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import njit
from numba.core import event


def compiled(**options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # neither the installation nor the user's home can be written to
            return njit(**options)(function)

    return decorate


class _Notice(event.Listener):
    def __init__(self, wanted: bool) -> None:
        self.wanted = wanted

    def on_start(self, compilation: Any) -> None:
        if self.wanted and compilation.data["dispatcher"].py_func.__module__.startswith("pyro_dahmc"):
            print("Compiling the solver and the sampler. Later runs skip this.", file=sys.stderr, flush=True)
            self.wanted = False

    def on_end(self, compilation: Any) -> None:
        """Nothing more is said."""


@contextmanager
def compiling_announced(wanted: bool) -> Iterator[None]:
    """Say so, once, if a function is not in the cache."""
    with event.install_listener("numba:compile", _Notice(wanted)):
        yield
