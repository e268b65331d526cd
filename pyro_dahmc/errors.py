"""Every exception and warning that the package raises on purpose."""


class InputError(ValueError):
    """An argument, setting or file cannot be used. The message names the cause and the fix."""


class SolverFailure(Exception):
    """Raise this from a solver that cannot solve for the given parameters, and never will.

    The proposal is rejected and counted, so the posterior has no mass where the solver fails.
    """


class SolverUnavailable(RuntimeError):
    """The solver could not be reached, which says nothing about the parameters.

    A rejection would bias the posterior, so the run saves its checkpoint and stops.
    """


class SurrogateWarning(UserWarning):
    """The surrogate is holding the chain back, or the solver fails often."""


def require(condition: object, message: str) -> None:
    """Raise :class:`InputError` with ``message`` unless ``condition`` holds."""
    if not condition:
        raise InputError(message)
