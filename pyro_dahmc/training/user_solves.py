"""Solving with a user's solver before sampling: side by side, and saved for a resume."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.solvers.forward import stack_with_failures
from pyro_dahmc.solvers.session import Session
from pyro_dahmc.solvers.solve_log import SolveLog
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.progress_bars import Progress
from pyro_dahmc.support.repeatability import output_tolerance, repeats

_AHEAD = 4  # solves that are asked for ahead, for each that can be under way


class UserSolver:
    """``solve_one`` maps a vector of parameters to one of predictions, through the black boxes of ``session``."""

    def __init__(self, solve_one: Callable[[Array], Array], session: Session, progress: Progress) -> None:
        self.solve_one, self.session, self.progress = solve_one, session, progress

    def _one(self, parameters: Array) -> Array | None:
        with suppress(SolverFailure), self.session.running():
            return self.solve_one(parameters)
        return None

    def __call__(self, parameters: Array) -> Array:
        session, asked, answers = self.session, 0, []
        for index, row in enumerate(parameters):
            while session.width > 1 and asked < min(index + _AHEAD * session.width, len(parameters)):
                session.ask(partial(self._one, parameters[asked]))
                asked += 1
            answers.append(self._one(row))
            self.progress.solves += 1
        return stack_with_failures(answers)

    def afresh(self, parameters: Array) -> Array | None:
        """Even if the answer is known."""
        with self.session.changed(log=SolveLog(), afresh=True):
            return self._one(parameters)

    def check_unchanged(self, parameters: Array, earlier: Array, checkpoint: Checkpoint) -> None:
        same = repeats(partial(self.afresh, parameters), earlier, output_tolerance(earlier))
        require(same, checkpoint.refusal("the solver changed"))


def first_release_solves(checkpoint: Checkpoint) -> list[tuple[Array, Array | None]]:
    """Format version 1 kept the solves of training in numbered parts."""
    parts = itertools.takewhile(checkpoint.has, (f"solves-{number}" for number in itertools.count()))
    return [solve for part in parts for solve in checkpoint.load(part)]
