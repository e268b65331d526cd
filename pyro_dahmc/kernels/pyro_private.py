"""Every use of Pyro's private names, so that a change in Pyro is mended in one place.

``MCMC`` has no public way to say whether it has run, or to hand over the objects that its kernels' ``diagnostics()``
returned, and a subclass with its own loop must fill the same attributes. Nor is a plate's own site publicly marked.
"""

from collections.abc import Mapping
from typing import Any

from pyro.infer import MCMC
from pyro.poutine.subsample_messenger import _Subsample


def is_plate(site: Mapping[str, Any]) -> bool:
    return isinstance(site["fn"], _Subsample)


def draws_made(mcmc: MCMC) -> int:
    """For each chain; 0 before a run."""
    return 0 if mcmc._samples is None else next(iter(mcmc._samples.values())).shape[1]


def chain_diagnostics(mcmc: MCMC) -> list[Any]:
    return mcmc._diagnostics


def store_run(mcmc: MCMC, samples: Any = None, diagnostics: Any = None, args: Any = None, kwargs: Any = None) -> None:
    mcmc._samples, mcmc._diagnostics, mcmc._args, mcmc._kwargs = samples, diagnostics, args, kwargs
