"""SOAP (Vyas and others, arXiv:2409.11321): Adam, in the eigenbasis of each weight matrix's gradients.

It is no ``torch.optim.Optimizer``, since making one imports torch's compiler, which takes as long as a short training.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_NEW_BASIS_EVERY = 20
_OBSERVE_EVERY = 2  # the bases change slowly, so half the gradients find them as well as all


class _Matrix:
    """A weight's two bases, and its shares of the optimiser's flat buffers."""

    def __init__(self, weight: Tensor, direction: Tensor, mean: Tensor, square: Tensor) -> None:
        self.weight, self.direction, self.mean, self.square = weight, direction, mean, square
        self.grams = [weight.new_zeros(size, size) for size in weight.shape]
        self.bases: list[Tensor] = []

    def rotated(self, values: Tensor) -> Tensor:
        return self.bases[0].T @ values @ self.bases[1]

    def observe(self) -> None:
        gradient: Any = self.weight.grad
        kept = _MEMORY**_OBSERVE_EVERY
        self.grams[0].addmm_(gradient, gradient.T, beta=kept, alpha=1 - kept)
        self.grams[1].addmm_(gradient.T, gradient, beta=kept, alpha=1 - kept)

    def first_bases(self) -> None:
        self.bases = [torch.linalg.eigh(gram.double())[1].flip(1).to(gram) for gram in self.grams]

    def improve_bases(self) -> None:
        """One step of subspace iteration. The moments follow their directions."""
        mean = self.bases[0] @ self.mean @ self.bases[1].T
        for axis, (gram, basis) in enumerate(zip(self.grams, self.bases, strict=True)):
            image = gram @ basis
            order = (basis * image).sum(0).argsort(descending=True)
            self.square.copy_(self.square.index_select(axis, order))
            self.bases[axis] = torch.linalg.qr(image.index_select(1, order))[0].contiguous()
        self.mean.copy_(self.rotated(mean))


class Soap:
    """For parameters of one type, on one device. Those that are not matrices get plain Adam."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.param_groups: list[dict[str, Any]] = [{"lr": 0.0, "step": 0}]
        sizes = [parameter.numel() for parameter in self.parameters]
        self._flat = [self.parameters[0].new_zeros(sum(sizes)) for _ in range(3)]
        self._shares = [
            [share.view(parameter.shape) for share in shares]
            for parameter, *shares in zip(self.parameters, *(flat.split(sizes) for flat in self._flat), strict=True)
        ]
        self._matrices = {
            index: _Matrix(parameter, *self._shares[index])
            for index, parameter in enumerate(self.parameters)
            if parameter.ndim == 2
        }

    @torch.no_grad()
    def step(self) -> None:
        """The first call only finds the bases."""
        group = self.param_groups[0]
        count, group["step"] = group["step"], group["step"] + 1
        if count:
            self._move(group["lr"] * math.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count))
        for matrix in self._matrices.values():
            if count % _OBSERVE_EVERY == 0:
                matrix.observe()
            if count == 0:
                matrix.first_bases()
            elif count % _NEW_BASIS_EVERY == 0:
                matrix.improve_bases()

    def _move(self, rate: float) -> None:
        direction, mean, square = self._flat
        for index, parameter in enumerate(self.parameters):
            gradient: Any = parameter.grad
            if matrix := self._matrices.get(index):
                torch.mm(matrix.bases[0].T @ gradient, matrix.bases[1], out=matrix.direction)
            else:
                self._shares[index][0].copy_(gradient)
        mean.lerp_(direction, 1 - _MOMENTUM)
        square.mul_(_MEMORY).addcmul_(direction, direction, value=1 - _MEMORY)
        torch.div(mean, square.sqrt().add_(1e-8), out=direction)
        for index, parameter in enumerate(self.parameters):
            if matrix := self._matrices.get(index):
                parameter.addmm_(matrix.bases[0] @ matrix.direction, matrix.bases[1].T, alpha=-rate)
            else:
                parameter.add_(self._shares[index][0], alpha=-rate)

    def state_dict(self) -> dict[str, Any]:
        state = {index: {"mean": mean, "exp_avg_sq": square} for index, (_, mean, square) in enumerate(self._shares)}
        bases = {index: {"GG": matrix.grams, "Q": matrix.bases} for index, matrix in self._matrices.items()}
        return {"param_groups": self.param_groups, "state": {key: state[key] | bases.get(key, {}) for key in state}}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """The first release saved the mean before rotation, as ``exp_avg``."""
        self.param_groups[0]["step"] = saved["param_groups"][0].get("step", 0)
        for index, state in saved["state"].items():
            (_, mean, square), matrix = self._shares[index], self._matrices.get(index)
            if matrix:
                matrix.grams, matrix.bases = ([part.to(mean) for part in state[name]] for name in ("GG", "Q"))
            if "mean" in state:
                mean.copy_(state["mean"])
            else:
                mean.copy_(matrix.rotated(state["exp_avg"].to(mean)) if matrix else state["exp_avg"])
            square.copy_(state["exp_avg_sq"])
