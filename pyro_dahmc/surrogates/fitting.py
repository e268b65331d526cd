"""Fitting a residual network to solves, round after round."""

import copy
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import erf
from torch import Tensor

from pyro_dahmc.solvers.forward import predict
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor
from pyro_dahmc.surrogates.network import ResidualNetwork, output_decoder
from pyro_dahmc.surrogates.tangent import LinearMap
from pyro_dahmc.surrogates.training import Loss, Trainer

_WORTH_A_STAGE = 0.003  # the least fall in the estimated share of rejections that justifies training on
_SHORT_STAGE, _FIRST_STAGE = 400, 800
_FEW = 400  # so few examples are all trained on, and their last layer is then solved for
_BATCH = 128


class Examples(NamedTuple):
    """``tolerance`` is 1 in the posterior, and grows with the misfit: far away a rough answer will do."""

    inputs: Array
    outputs: Array
    tolerance: Array
    noise: Array
    shares: Array


class Fit:
    """``steps`` caps the training of one round, which also stops at an estimated share ``goal`` of rejections."""

    def __init__(
        self,
        trainer: Trainer,
        tangent: LinearMap,
        encoder: Array,
        shape: tuple[int, int],
        precise: bool,
        device: torch.device,
        squares: bool = False,
    ) -> None:
        self.trainer, self.device, self.precise, self.rounds = trainer, device, precise, 0
        self._build = partial(ResidualNetwork, tangent, encoder, width=shape[0], depth=shape[1], squares=squares)
        self.tangent, self.shape = tangent, shape
        self.network: ResidualNetwork | None = None

    def update(self, examples: Examples, steps: int, goal: float) -> ResidualNetwork:
        self.rounds += 1
        rng = self.trainer.rng(f"round {self.rounds}")
        corrections = np.clip((examples.outputs - predict(self.tangent, examples.inputs)) / examples.noise, -1e12, 1e12)
        network = self._with_decoder(self._decoder(corrections, examples, rng) * examples.noise, examples.noise, rng)
        loss = _Loss(network, examples, corrections, self.device)
        if len(corrections) <= _FEW:
            # An easy problem is done in three short rounds. In a hard one, steps are cheaper than solves.
            rows, few = loss.rows, (150, 80, 200, _SHORT_STAGE)[min(self.rounds - 1, 3)]
            self._train(
                lambda _: loss(rows),
                min(steps, few if self.precise else _SHORT_STAGE),
                rows,
            )
        else:
            self._train_in_stages(loss, examples, steps, goal, rng)
        return _polished(network, examples) if self.precise else network

    def _decoder(self, corrections: Array, examples: Examples, rng: np.random.Generator) -> Array:
        order, tolerance = (
            rng.permutation(np.flatnonzero(examples.shares >= min(1, np.sort(examples.shares)[-4]))),
            examples.tolerance,
        )
        relevant = order if self.precise or (tolerance[order] < 2).sum() < 50 else order[tolerance[order] < 2]
        return output_decoder(corrections[relevant], 0.003, 96 if self.shape[0] <= 128 else 192)

    def _with_decoder(self, decoder: Array, noise: Array, rng: np.random.Generator) -> ResidualNetwork:
        """The network so far, as nearly as the new decoder can express it."""
        old, network = self.network, self._build(decoder=decoder, rng=rng)
        network.layers.to(torch.float64 if self.precise else torch.float32)
        network.to(self.device)
        if old is not None:
            change = to_array(old.decoder) / noise @ np.linalg.pinv(decoder / noise)
            weights, last = old.layers.state_dict(), len(old.layers) - 1
            for name in f"{last}.weight", f"{last}.bias":
                weights[name] = to_tensor(change.T @ to_array(weights[name]), self.device)
            network.layers.load_state_dict(weights)
        self.network = network
        return network

    def _train(self, loss: Loss, steps: int, rows: Tensor) -> None:
        assert self.network is not None
        rate = 1e-2 if self.shape[0] <= 128 else 4e-3
        self.trainer.train(f"Round {self.rounds} ({steps} steps)", self.network, loss, steps, (rate, 1e-5), rows)

    def _train_in_stages(
        self, loss: "_Loss", examples: Examples, most: int, goal: float, rng: np.random.Generator
    ) -> None:
        """Stages of doubling length, until the acceptance on held-out examples no longer gains."""
        assert self.network is not None
        tolerance, whole = examples.tolerance, examples.shares == 1
        near = np.flatnonzero(whole & (tolerance <= max(1.0, np.quantile(tolerance[whole], 0.1))))
        held_out = rng.choice(near[len(near) // 2 :], min(len(near) // 8 + 1, 400), replace=False)
        chances = examples.shares * tolerance**-0.5
        chances[held_out] = 0
        marks, validation = chances.cumsum(), loss.rows[torch.from_numpy(held_out).to(self.device)]
        size = _BATCH * (1 if self.shape[0] <= 128 else 3)

        def batch(rng: np.random.Generator) -> Tensor:
            return loss(
                loss.rows[torch.from_numpy(np.searchsorted(marks, marks[-1] * rng.random(size))).to(self.device)]
            )

        def rejection() -> float:
            """If an error of length e moves the energy by N(0, e^2)."""
            with torch.no_grad():
                return float(erf(to_array(loss.errors(validation)) / 2).mean())

        best, weights, gain = rejection(), copy.deepcopy(self.network.state_dict()), math.inf
        quick, small = self.network.squares, self.shape[0] <= 128
        # A large network gains from one long descent, and so does one that a first round left far from its goal.
        steps = most if not small or (quick and self.rounds > 1) else _SHORT_STAGE if quick else _FIRST_STAGE
        while most > 0 and best > goal and gain > _WORTH_A_STAGE:
            self._train(batch, min(steps, most), loss.rows)
            gain = best - rejection()
            if gain > 0 or best > 0.9:
                best, weights = best - gain, copy.deepcopy(self.network.state_dict())
            most, steps = most - steps, 2 * steps
            if quick and steps > _FIRST_STAGE and best > 2 * goal:
                break  # the posterior is curved: steps are better spent once there are examples from it
        self.network.load_state_dict(weights)


class _Loss:
    """``rows`` hold the network's inputs, its wanted outputs, what the decoder cannot express, and the tolerance."""

    def __init__(self, network: ResidualNetwork, examples: Examples, corrections: Array, device: torch.device) -> None:
        decoder = to_array(network.decoder) / examples.noise
        sd = np.linalg.norm(decoder, axis=1)
        modes = corrections @ decoder.T / sd**2
        beyond = ((corrections - modes @ decoder) ** 2).sum(1)
        inputs = (examples.inputs - network.tangent.arrays()[0]) @ to_array(network.encoder)
        self.network, self.sizes = network, [inputs.shape[1], len(sd), 1, 1]
        self.sd = to_tensor(sd, device, network.precision)
        self.rows = to_tensor(np.c_[inputs, modes, beyond, examples.tolerance], device, network.precision)

    def errors(self, rows: Tensor) -> Tensor:
        """The length of each error, in units of the noise and the tolerance."""
        inputs, modes, beyond, tolerance = rows.split(self.sizes, dim=1)
        squares = (((self.network.modes(inputs) - modes) * self.sd) ** 2).sum(1)
        return (squares + beyond[:, 0] + 1e-12).sqrt() / tolerance[:, 0]

    def __call__(self, rows: Tensor) -> Tensor:
        """Linear in small errors, as the rejection rate is; flat in large ones, which are lost anyway."""
        return self.errors(rows).log1p().mean()


def _polished(network: ResidualNetwork, examples: Examples) -> ResidualNetwork:
    """A copy whose linear parts are solved for, which gains the digits that gradient steps cannot.

    It is robust ridge regression of what is left, with the ridge that predicts left-out examples best.
    """
    network = copy.deepcopy(network)
    encoded = network.encode(to_tensor(examples.inputs, network.encoder.device))
    design = np.c_[to_array(network.features(encoded)), np.ones(len(encoded)), to_array(encoded)]
    decoder = to_array(network.decoder) / examples.noise
    left = (examples.outputs - predict(network, examples.inputs)) / examples.noise @ np.linalg.pinv(decoder)
    sd, change = np.linalg.norm(decoder, axis=1), np.zeros((design.shape[1], len(decoder)))
    errors = np.linalg.norm(left * sd, axis=1) / examples.tolerance
    best = np.log1p(errors).mean() * 1e3  # what was trained on says little of what was not
    for _ in range(3):
        weights = 1 / examples.tolerance / np.sqrt(1 + (errors / (3 * np.median(errors) + 1e-3)) ** 2)
        u, strengths, vt = np.linalg.svd(design * weights[:, None], full_matrices=False)
        wanted = np.clip(left * weights[:, None], -1e100, 1e100)
        for ridge in strengths[0] * np.geomspace(1e-7, 1, 15):
            kept = strengths**2 / (strengths**2 + ridge**2)
            left_out = (wanted - u @ (kept[:, None] * (u.T @ wanted))) / np.maximum(1 - u**2 @ kept, 1e-9)[:, None]
            trial = np.linalg.norm(left_out * sd, axis=1) / weights / examples.tolerance
            if (score := np.log1p(trial).mean()) < best:
                best, change = score, vt.T @ ((strengths / (strengths**2 + ridge**2))[:, None] * (u.T @ wanted))
        errors = np.linalg.norm((left - design @ change) * sd, axis=1) / examples.tolerance
    last: Any = network.layers[-1]
    width, on_device = last.weight.shape[1], partial(to_tensor, device=network.encoder.device)
    last.weight += on_device(change[:width].T)
    last.bias += on_device(change[width])
    network.tangent.slope += network.encoder @ on_device(change[width + 1 :]) @ network.decoder
    return network
