"""What a black box needs to know about the model that is calling it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

from pyro_dahmc.solvers.conventions import FIRST_RELEASE, Convention
from pyro_dahmc.solvers.solve_log import SolveLog
from pyro_dahmc.solvers.solve_store import Entry


class Pending(Exception):
    """The solve has been started, and nobody waits for it yet."""


@dataclass
class Session:
    convention: Convention = FIRST_RELEASE
    log: SolveLog = field(default_factory=SolveLog)
    entry: Entry | None = None  # where a store keeps the call that is being made
    refusing: bool = False  # start none, and raise Pending
    afresh: bool = False  # solve even what the store holds
    asking: bool = False  # start solves, and raise Pending
    needs_gradient: bool = False
    position: bytes = b""  # of the latent sites, which settles whatever an argument hides
    calls: int = 0  # in this run of the model
    sizes: dict[Any, int] = field(default_factory=dict)  # of what each call returned
    solvers: WeakSet[Any] = field(default_factory=WeakSet)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solvers": list(self.solvers)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, solvers=WeakSet(state["solvers"]))

    @contextmanager
    def running(self) -> Iterator[None]:
        """One run of the model."""
        self.calls, token = 0, _CURRENT.set(self)
        try:
            yield
        finally:
            _CURRENT.reset(token)

    @contextmanager
    def changed(self, **changes: Any) -> Iterator[None]:
        before = {name: getattr(self, name) for name in changes}
        vars(self).update(changes)
        try:
            yield
        finally:
            vars(self).update(before)

    @contextmanager
    def remembering(self) -> Iterator[None]:
        """The same call, in another run of the model, is not solved again."""
        before, self.log.memory = self.log.memory, True
        known = set(self.log.answers)
        try:
            yield
        finally:
            self.log.memory = before
            if not before:
                self.log.answers = {key: self.log.answers[key] for key in known}

    def ask(self, run: Callable[[], Any]) -> None:
        """Start the solves that ``run`` would wait for. Whatever it raises, it raises again when it runs for real."""
        with self.changed(asking=True), suppress(Exception):
            run()

    @property
    def width(self) -> int:
        """How many solves are worth starting together."""
        return max([solver.dispatcher.width for solver in self.solvers], default=1)

    @property
    def under_way(self) -> int:
        return sum(solver.dispatcher.under_way for solver in self.solvers)

    def close(self) -> None:
        """Abandon the solves that nobody waits for, and end the local workers."""
        for solver in list(self.solvers):
            solver.dispatcher.close()


_CURRENT: ContextVar[Session | None] = ContextVar("session", default=None)


def current_session() -> Session:
    return _CURRENT.get() or Session()
