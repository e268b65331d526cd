"""Finding out in which shape a model expects its solver's results, by running it with each."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from pyro_dahmc.errors import SolverUnavailable
from pyro_dahmc.kernels.observations import is_data, log_likelihood, repeated_data
from pyro_dahmc.kernels.potentials import FAILURES
from pyro_dahmc.solvers.conventions import CONVENTIONS, Convention
from pyro_dahmc.solvers.session import Session


class _Broadcasts(TorchFunctionMode):
    """Counts the elements that arise when two tensors stretch each other, as a column and a row do."""

    excess = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        shapes = [tuple(arg.shape) for arg in (*args, *(kwargs or {}).values()) if torch.is_tensor(arg)]
        first = result[0] if isinstance(result, tuple | list) and result else result
        with suppress(ValueError):
            if len(shapes) > 1 and torch.is_tensor(first) and first.shape == np.broadcast_shapes(*shapes):
                self.excess += first.numel() - max(map(math.prod, shapes))
        return result


def choose_convention(
    run: Callable[[Convention], dict[str, Any]], session: Session
) -> tuple[Convention, dict[str, Any]]:
    """The first convention with which the model runs and broadcasts least, and the sites from that run.

    Each solve is made once, and a model without a black box runs once.
    """
    found, errors = [], []
    with session.remembering():
        for convention in CONVENTIONS:
            session.sizes = {}
            try:
                with _Broadcasts() as broadcasts:
                    sites = run(convention)
                    data = [site for site in sites.values() if is_data(site)]
                    for site in data:
                        log_likelihood(site)
            except (*FAILURES, SolverUnavailable):
                raise
            except Exception as error:
                if not session.calls:
                    raise
                errors.append(error)
                continue
            repeated = sum(map(repeated_data, data))
            found.append((repeated + broadcasts.excess, repeated, convention, sites))
            if not session.calls or not found[-1][0]:
                break
    if not found:
        raise errors[0]
    _, repeated, convention, sites = min(found, key=lambda entry: entry[0])
    session.sizes = {}
    if repeated and session.calls:
        warnings.warn(
            f"The predictions broadcast against the data, which adds {repeated} terms to the likelihood. "
            "Give both the same shape, unless that is what you mean.",
            UserWarning,
            stacklevel=2,
        )
    return convention, sites
