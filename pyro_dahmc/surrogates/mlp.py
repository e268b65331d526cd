"""The ``mlp`` surrogate: a residual network fitted to solver outputs."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from scipy.special import erf
from torch import Tensor

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.solvers.forward import predict
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU, to_array, to_tensor
from pyro_dahmc.surrogates.adaptive import SolverGuided
from pyro_dahmc.surrogates.laplace import Forward, InverseProblem, Laplace, parameters_of
from pyro_dahmc.surrogates.measures import Draws
from pyro_dahmc.surrogates.network import ResidualNetwork, input_encoder, output_decoder
from pyro_dahmc.surrogates.solves import Recorder
from pyro_dahmc.surrogates.training import Trainer

_GOOD_ENOUGH = 0.015  # the estimated share of second-stage rejections at which training stops
_WORTH_A_ROUND = 0.003  # the least fall in that share that justifies another round
_FIRST_ROUND = 400
_BATCH = 128
_INFLATION = 1.1  # true posteriors are somewhat wider than Laplace's


class MlpLearner(SolverGuided):
    """``solves`` says how many solver calls are left for training; ``steps`` caps each training stage."""

    surrogate: ResidualNetwork

    def __init__(
        self, solver: Forward, guide: Forward, trainer: Trainer, solves: Callable[[], int],
        width: int = 128, depth: int = 2, steps: int = 6000, device: torch.device = CPU,
    ) -> None:  # fmt: skip
        super().__init__(guide)
        self.recorder = Recorder(solver)
        self.trainer, self.solves = trainer, solves
        self.width, self.depth, self.steps, self.device = width, depth, steps, device

    def fit(self, problem: InverseProblem, laplace: Laplace) -> None:
        rng = self.trainer.rng("mlp")
        self._tangent = laplace.tangent
        self._noise = problem.output_scale(laplace.mean, laplace.tangent.arrays()[1])
        encoder = self._encoder(laplace, rng)
        positions = laplace.sample(self.solves(), rng, _INFLATION)
        parameters, outputs = self._solve(np.stack([parameters_of(problem, position) for position in positions]))
        require(
            len(parameters) >= 10,
            f"The solver worked for {len(parameters)} of {len(positions)} draws near the mode, too few to train on.",
        )
        decoder = output_decoder(self._corrections(parameters, outputs), tolerance=0.003)
        network = ResidualNetwork(laplace.tangent, encoder, decoder * self._noise, self.width, self.depth, rng)
        self.surrogate = network.to(self.device)
        self._laplace_parameters = parameters
        self._train("Training on Laplace", [self._examples(parameters, outputs)])

    def _encoder(self, laplace: Laplace, rng: np.random.Generator) -> Array:
        """Stress the directions in which the Jacobian changes most: the network has only those to learn."""
        (centre, _, slope), root = laplace.tangent.arrays(), laplace.parameter_root
        changes = []
        for _ in range(min(4, self.solves() // (8 * len(centre)))):
            with suppress(SolverFailure):
                elsewhere = self.localise(centre + root @ rng.standard_normal(root.shape[1]), root, 0)
                changes.append((elsewhere.tangent.arrays()[2] - slope) / self._noise)
        return (
            input_encoder(root, np.hstack(changes), 0.5) if changes else input_encoder(root, slope / self._noise, 0.25)
        )

    def refine(self, draws: Draws, last: bool) -> None:
        """Train on the chains' own solves and, if the budget allows, on more around their draws."""
        assert self.recorder is not None
        parameters, outputs = self.recorder.solves()
        recorded = [self._examples(parameters, outputs)] if len(parameters) >= 30 else []
        if recorded and self._rejection(recorded[0]) < 1.5 * _GOOD_ENOUGH:
            return
        # Asking again costs no call of a slow solver, whose answers are in a journal.
        pools = [self._examples(*self._solve(self._laplace_parameters)), *recorded]
        if self.solves() >= 16:
            pools.append(self._examples(*self._solve(draws.sample(self.solves(), self.trainer.rng("refine"))[0])))
        if len(pools) > 1:
            self._train("Training on warm-up", pools)

    def _solve(self, parameters: Array) -> tuple[Array, Array]:
        try:
            outputs = predict(self.guide, parameters)
        except SolverFailure:
            return parameters[:0], parameters[:0]
        solved = np.isfinite(outputs).all(1)
        return parameters[solved], outputs[solved]

    def _corrections(self, parameters: Array, outputs: Array) -> Array:
        """What the tangent misses, in units of the noise."""
        return (outputs - predict(self._tangent, parameters)) / self._noise

    def _examples(self, parameters: Array, outputs: Array) -> Tensor:
        """Rows of network inputs, wanted outputs, and the squared error that the decoder cannot express."""
        corrections = np.clip(self._corrections(parameters, outputs), -1e12, 1e12)
        decoder = to_array(self.surrogate.decoder) / self._noise
        sd = np.linalg.norm(decoder, axis=1)
        self._mode_sd = to_tensor(sd, self.device, torch.float32)
        modes = corrections @ decoder.T / sd**2
        beyond = np.maximum((corrections**2).sum(1) - ((modes * sd) ** 2).sum(1), 0)
        inputs = to_array(self.surrogate.encode(to_tensor(parameters)))
        return to_tensor(np.c_[inputs, modes, beyond], self.device, torch.float32)

    def _errors(self, examples: Tensor) -> Tensor:
        """The length of each error, in units of the noise."""
        inputs, modes, beyond = examples.split([self.surrogate.encoder.shape[1], len(self._mode_sd), 1], dim=1)
        return ((((self.surrogate.modes(inputs) - modes) * self._mode_sd) ** 2).sum(1) + beyond[:, 0] + 1e-12).sqrt()

    def _rejection(self, examples: Tensor) -> float:
        """The second stage's rejection rate, if an error of length e moves the energy by N(0, e^2)."""
        with torch.no_grad():
            return float(erf(to_array(self._errors(examples)) / 2).mean())

    def _train(self, stage: str, examples: list[Tensor]) -> None:
        """Train in rounds of doubling length, until the acceptance on held-out solves no longer gains.

        Each set of examples has an equal share of a batch. Later sets, if there are any, judge the result.
        """
        pools, held_out = zip(*(pool.tensor_split([len(pool) - len(pool) // 8]) for pool in examples), strict=True)
        validation = torch.cat(held_out[1:] or held_out)

        def loss(rng: np.random.Generator) -> Tensor:
            rows = [pool[torch.from_numpy(rng.integers(len(pool), size=_BATCH // len(pools)))] for pool in pools]
            # Linear in small errors, as the rejection rate is; flat in large ones, which are lost anyway.
            return self._errors(torch.cat(rows)).log1p().mean()

        best, weights = self._rejection(validation), copy.deepcopy(self.surrogate.state_dict())
        steps, left, gain = _FIRST_ROUND, self.steps, math.inf
        while left > 0 and best > _GOOD_ENOUGH and gain > _WORTH_A_ROUND:
            steps = min(steps, left)
            self.trainer.train(f"{stage} ({steps})", self.surrogate, loss, steps, (5e-3, 1e-5), examples)
            gain = best - self._rejection(validation)
            if gain > 0:
                best, weights = best - gain, copy.deepcopy(self.surrogate.state_dict())
            left, steps = left - steps, 2 * steps
        self.surrogate.load_state_dict(weights)
