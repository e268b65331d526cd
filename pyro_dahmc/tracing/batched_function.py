"""A torch function of single points as a function of batches: by a checked trace if possible, else point by point."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, to_array, to_tensor
from pyro_dahmc.tracing.replay import NumpyReplay, TorchReplay
from pyro_dahmc.tracing.tape import Untraceable, record

_LOG = logging.getLogger("pyro_dahmc")


class BatchedFunction:
    """``function`` maps float64 vectors on ``device`` to float64 tensors, and gives NaN where it fails.

    :param examples: a batch for each input. The first point is traced, and the others check the trace.
        Empty batches mean no tracing.
    :param note: said if the function cannot be traced, with the reason in place of ``{}``.
    """

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], examples: Sequence[Array], device: torch.device, note: str = ""
    ) -> None:
        self.function, self.device = function, device
        self._replay: Any = None
        if not len(examples[0]):
            return
        wanted = self(*examples)
        finite = _finite(wanted)
        try:
            if not finite.any():
                raise Untraceable("it is not finite at the start")
            tape = record(function, *(to_tensor(batch[finite.argmax()], device) for batch in examples))
            self._replay = NumpyReplay(tape) if device == CPU else TorchReplay(tape)
            if not _agree(self(*examples), wanted):
                raise Untraceable("its trace gives other values")
        except (Untraceable, RuntimeError, TypeError) as error:
            self._replay = None
            if note:
                _LOG.warning(note.format(str(error).split("\n")[0]))

    @property
    def traced(self) -> bool:
        return self._replay is not None

    def __call__(self, *inputs: Array) -> list[Array]:
        if isinstance(self._replay, NumpyReplay):
            return self._replay(*inputs)
        return [to_array(part) for part in self.on_device(*(to_tensor(batch, self.device) for batch in inputs))]

    def on_device(self, *inputs: Tensor) -> list[Tensor]:
        if isinstance(self._replay, TorchReplay):
            return self._replay(*inputs)
        # A diverged trajectory must not feed NaN to a user's model. Masking it needs no word with the host.
        valid = torch.cat([batch.isfinite() for batch in inputs], 1).all(1)
        points = zip(*(batch.nan_to_num(0.0, 0.0, 0.0) for batch in inputs), strict=True)
        outputs = zip(*(self.function(*point) for point in points), strict=True)
        stacks = [torch.stack(torch.broadcast_tensors(*parts)).detach() for parts in outputs]
        return [stack.masked_fill(~valid.reshape(-1, *[1] * (stack.ndim - 1)), math.nan) for stack in stacks]


def _finite(outputs: list[Array]) -> Array:
    return np.all([np.isfinite(part).reshape(len(part), -1).all(1) for part in outputs], axis=0)


def _agree(found: list[Array], wanted: list[Array]) -> bool:
    rows = _finite(wanted)
    if [part.shape for part in found] != [part.shape for part in wanted] or (_finite(found) != rows).any():
        return False
    pairs = (
        (one[rows].reshape(rows.sum(), -1), other[rows].reshape(rows.sum(), -1))
        for one, other in zip(found, wanted, strict=True)
    )
    return all(
        (np.abs(one - other) <= 1e-3 * (0.1 + np.abs(other).max(1, keepdims=True))).all() for one, other in pairs
    )
