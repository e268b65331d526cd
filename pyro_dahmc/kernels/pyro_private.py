"""Every use of Pyro's private names, so that a change in Pyro is mended in one place.

``MCMC`` has no public way to say whether it has run, or to hand over the objects that its kernels' ``diagnostics()``
returned, and a subclass with its own loop must fill the same attributes. Nor is a plate's own site publicly marked.
"""

import signal
import threading
import time
from collections.abc import Mapping
from typing import Any

from pyro.infer import MCMC
from pyro.infer.mcmc import api
from pyro.poutine.subsample_messenger import _Subsample

from pyro_dahmc.errors import SolverUnavailable
from pyro_dahmc.support.tensors import safe_to_fork


def is_plate(site: Mapping[str, Any]) -> bool:
    return isinstance(site["fn"], _Subsample)


def draws_made(mcmc: MCMC) -> int:
    """For each chain; 0 before a run."""
    return 0 if mcmc._samples is None else next(iter(mcmc._samples.values())).shape[1]


def chain_diagnostics(mcmc: MCMC) -> list[Any]:
    return mcmc._diagnostics


def run_arguments(mcmc: MCMC) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return tuple(mcmc._args or ()), dict(mcmc._kwargs or {})


def store_run(mcmc: MCMC, samples: Any = None, diagnostics: Any = None, args: Any = None, kwargs: Any = None) -> None:
    mcmc._samples, mcmc._diagnostics, mcmc._args, mcmc._kwargs = samples, diagnostics, args, kwargs


def mask_of(distribution: Any) -> Any:
    return distribution._mask


def adopt(kernel_class: type) -> None:
    """Mend ``MCMC`` for the kernels of this class, and leave it as it is for all others.

    It refuses a kernel that has both a model and a ``potential_fn``, as each has after its first run. Its workers are
    forked even after a GPU has been used, share one ``initial_params``, and are waited for even when they are dead.
    """
    validate, create, make_workers = (
        api.AbstractMCMC._validate_kernel,
        api._MultiSampler.__init__,
        api._MultiSampler.init_workers,
    )

    def _validate_kernel(mcmc: Any, initial_params: Any) -> None:
        if not (isinstance(mcmc.kernel, kernel_class) and mcmc.kernel.model is not None):  # type: ignore[attr-defined]
            validate(mcmc, initial_params)

    def __init__(
        sampler: Any,
        kernel: Any,
        num_samples: int,
        warmup_steps: int,
        num_chains: int,
        mp_context: Any,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        if isinstance(kernel, kernel_class) and mp_context is None and not safe_to_fork():
            mp_context = "spawn"
        create(sampler, kernel, num_samples, warmup_steps, num_chains, mp_context, *args, **kwargs)

    def init_workers(sampler: Any, *args: Any, **kwargs: Any) -> None:
        make_workers(sampler, *args, **kwargs)
        if isinstance(sampler.kernel, kernel_class):
            kernels = sampler.kernel.for_workers(sampler.num_chains, sampler.initial_params, args, kwargs)  # type: ignore[attr-defined]
            for process, kernel in zip(sampler.workers, kernels, strict=True):
                process._target.__self__.kernel = kernel
            threading.Thread(target=_watch, args=(sampler.workers, sampler.result_queue), daemon=True).start()

    api.AbstractMCMC._validate_kernel = _validate_kernel
    api._MultiSampler.__init__, api._MultiSampler.init_workers = __init__, init_workers


def _watch(workers: list[Any], results: Any) -> None:
    """``MCMC`` raises whatever exception it finds among its results."""
    while any(worker.exitcode is None for worker in workers):
        time.sleep(0.2)
        for chain, worker in enumerate(workers):
            if worker.exitcode == -signal.SIGTERM:  # how MCMC itself ends them
                time.sleep(1)
                if all(other.exitcode is not None for other in workers):
                    return
            if worker.exitcode:
                message = (
                    f"The process of chain {chain} died, with exit code {worker.exitcode}. If the solver can crash, "
                    "give its BlackBox workers or a timeout, so that it runs in a process of its own."
                )
                results.put((chain, SolverUnavailable(message)))
                return
