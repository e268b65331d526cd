"""Running a tape for a batch of points: in NumPy on the CPU, and in torch on any other device."""

import math
import operator
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.trees import map_leaves
from pyro_dahmc.tracing.agreement import finite_rows
from pyro_dahmc.tracing.numpy_rules import rule_for
from pyro_dahmc.tracing.tape import Slot, Step, Tape

_CHUNK, _LEAST_ROWS = 2**16, 4  # values in one array: with many outputs, a whole batch would not fit in the cache


def without_diverged(inputs: Sequence[Tensor], outputs: list[Tensor]) -> list[Tensor]:
    """A diverged trajectory must not feed NaN to a user's model. Masking it needs no word with the host."""
    valid = torch.cat([batch.isfinite() for batch in inputs], 1).all(1)
    return [part.masked_fill(~valid.reshape(-1, *[1] * (part.ndim - 1)), math.nan) for part in outputs]


class TorchReplay:
    """Nothing here waits for the host."""

    def __init__(self, tape: Tape) -> None:
        def beside(leaf: Any) -> Any:  # an index, say, would otherwise be sent again at every step
            return leaf.to(tape.examples[0].device) if torch.is_tensor(leaf) and leaf.ndim else leaf

        self.tape = tape._replace(steps=map_leaves(beside, tape.steps))

    def _one(self, *inputs: Tensor) -> list[Tensor]:
        values = dict(enumerate(inputs))
        for step in self.tape.steps:
            values.update(zip(step.outputs, step.run(values), strict=True))
        return [values[output.index] if isinstance(output, Slot) else output for output in self.tape.outputs]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        with torch.no_grad():
            outputs = torch.vmap(self._one)(*(batch.nan_to_num(0.0, 0.0, 0.0) for batch in inputs))
            return without_diverged(inputs, outputs)


def _through_torch(step: Step) -> Callable[..., Any]:
    indices = [slot.index for slot in step.operands()]

    def one(*tensors: Tensor) -> list[Tensor]:
        return list(step.run(dict(zip(indices, tensors, strict=True))))

    def batch(*arrays: Array) -> Any:
        tensors = [torch.from_numpy(np.array(array)) for array in arrays]
        with torch.no_grad():
            results = [part.numpy() for part in (torch.vmap(one)(*tensors) if tensors else one())]
        return results[0] if len(results) == 1 else results

    return batch


def _cast(function: Callable[..., Array], dtype: Any) -> Callable[..., Array]:
    return lambda *arrays: function(*arrays).astype(dtype)


class NumpyReplay:
    def __init__(self, tape: Tape) -> None:
        self._guards, self._outputs = tape.guards, tape.outputs
        self._values: list[Any] = [None] * len(tape.examples)  # the constants follow the slots
        widest = max([tape.examples[slot].numel() for step in tape.steps for slot in step.outputs], default=1)
        self._rows = max(_CHUNK // max(widest, 1), _LEAST_ROWS)
        self._program: list[tuple[Callable[..., Any], list[int], int]] = []
        for step in tape.steps:
            function, arguments = self._checked_rule(step, tape) or (_through_torch(step), step.operands())
            several = len(step.outputs) > 1
            target = self._place(None) if several else step.outputs[0]
            self._program.append((function, [self._place(argument) for argument in arguments], target))
            if several:
                self._program += [(operator.itemgetter(k), [target], slot) for k, slot in enumerate(step.outputs)]

    def _place(self, argument: Any) -> int:
        if isinstance(argument, Slot):
            return argument.index
        self._values.append(argument.numpy() if torch.is_tensor(argument) else argument)
        return len(self._values) - 1

    @staticmethod
    def _checked_rule(step: Step, tape: Tape) -> tuple[Callable[..., Any], Sequence[Any]] | None:
        """An overload or an option that a rule does not know makes it fail here, and torch does that step."""

        def example(argument: Any) -> Any:
            if isinstance(argument, Slot):
                return np.stack([tape.examples[argument.index].numpy()] * 2)
            return argument.numpy() if torch.is_tensor(argument) else argument

        with suppress(TypeError, ValueError, IndexError, RuntimeError), np.errstate(all="ignore"):
            if len(step.outputs) == 1 and (rule := rule_for(step, tape)):
                function, arguments = rule
                found, wanted = function(*map(example, arguments)), example(Slot(step.outputs[0]))
                scale = np.abs(wanted[np.isfinite(wanted)].astype(float)).max(initial=0)
                if found.shape == wanted.shape and np.allclose(
                    found.astype(wanted.dtype), wanted, 1e-4, 1e-4 * scale, True
                ):
                    return function if found.dtype == wanted.dtype else _cast(function, wanted.dtype), arguments
        return None

    def __call__(self, *inputs: Array) -> tuple[list[Array], Array]:
        """The outputs, and for each point the first guard that failed: counted from 1, and 0 for none."""
        if len(inputs[0]) > self._rows:
            starts = range(0, len(inputs[0]), self._rows)
            parts, failed = zip(*(self(*(batch[k : k + self._rows] for batch in inputs)) for k in starts), strict=True)
            return [np.concatenate(output) for output in zip(*parts, strict=True)], np.concatenate(failed)
        values, failures = self._values.copy(), np.zeros(len(inputs[0]), int)
        with np.errstate(all="ignore"):
            if diverged := not all(math.isfinite(batch.sum()) for batch in inputs):
                failures -= ~finite_rows(inputs)
                inputs = tuple(np.where(np.isfinite(batch), batch, 0.0) for batch in inputs)
            values[: len(inputs)] = inputs
            for function, arguments, target in self._program:
                values[target] = function(*[values[index] for index in arguments])
        outputs = [
            values[output.index] if isinstance(output, Slot) else np.repeat(output.numpy()[None], len(inputs[0]), 0)
            for output in self._outputs
        ]
        for number, guard in enumerate(self._guards, 1):
            failures[(values[guard.index] != 0).reshape(len(failures), -1).any(1) & (failures == 0)] = number
        if diverged or self._guards:
            outputs = [np.where(failures.reshape(-1, *[1] * (part.ndim - 1)), math.nan, part) for part in outputs]
        return outputs, failures
