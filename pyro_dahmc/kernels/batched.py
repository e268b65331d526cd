"""Many chains in one process, advanced as one batch."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyro import poutine
from pyro.infer import MCMC

from pyro_dahmc.errors import require
from pyro_dahmc.kernels.life_cycle import Kernel
from pyro_dahmc.kernels.model_density import Sites
from pyro_dahmc.kernels.pyro_private import store_run
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.progress_bars import progress_bar


class BatchedMCMC(MCMC):
    """A :class:`pyro.infer.MCMC` whose chains move together and share their adaptation.

    A transition of all chains is one batched trajectory, and their exact solves are started together.
    If :meth:`run` is interrupted, :meth:`get_samples` returns what was drawn until then.

    :param kernel: any kernel of this package.
    :param initial_params: unconstrained starting values, with a leading dimension of ``num_chains``.
    """

    def __init__(
        self,
        kernel: Kernel,
        num_samples: int,
        warmup_steps: int | None = None,
        *,
        num_chains: int = 8,
        initial_params: Sites | None = None,
        disable_progbar: bool = False,
    ) -> None:
        require(isinstance(kernel, Kernel), "BatchedMCMC runs the kernels of pyro_dahmc only: use MCMC for others.")
        self.warmup_steps = num_samples if warmup_steps is None else warmup_steps
        require(min(num_samples, num_chains) >= 1, "num_samples and num_chains must be at least 1.")
        require(self.warmup_steps >= 0, "warmup_steps must not be negative.")
        require(
            all(value.shape[:1] == (num_chains,) for value in (initial_params or {}).values()),
            f"Each tensor in initial_params needs a leading dimension of num_chains = {num_chains}.",
        )
        self.kernel, self.num_samples, self.num_chains = kernel, num_samples, num_chains
        self._initial_params, self._disable_progbar = initial_params, disable_progbar
        store_run(self)
        self.seconds: dict[str, float] = {}

    def _phases(self, draws: list[Array]) -> Iterator[tuple[str, int, bool]]:
        """A label, the number of transitions, and whether they are kept in ``draws``."""
        yield "Warmup", self.warmup_steps, False
        yield "Sample", self.num_samples, True

    @poutine.block
    def run(self, *args: Any, **kwargs: Any) -> None:
        """Draw the samples. The arguments go to the models."""
        kernel, given = self.kernel, self._initial_params
        starts = [given and {name: value[chain] for name, value in given.items()} for chain in range(self.num_chains)]
        pair = kernel.prepare(self.warmup_steps, args, kwargs, starts).pair
        run = kernel.start()
        draws: list[Array] = []
        try:
            for phase, count, kept in self._phases(draws):
                with progress_bar(range(count), phase, not self._disable_progbar) as bar:
                    for _ in bar:
                        positions = run.advance()
                        if kept:
                            draws.append(positions)
                        if not self._disable_progbar:
                            bar.set_postfix(kernel.logging(), refresh=False)
        finally:
            run.save()
            kernel.release()
            self.seconds = run.seconds
            if draws:
                self.transforms = pair.transforms
                samples = pair.surrogate.constrain(pair.layout.sites(np.stack(draws, axis=1)))
                store_run(self, samples, kernel.all_diagnostics(), args, kwargs)
        kernel.cleanup()
