"""From the solves so far to a surrogate: a Gaussian process for each function of few inputs, or else one network."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from torch import nn

from pyro_dahmc import tuning
from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.threads import one_thread
from pyro_dahmc.surrogates.axes import input_encoder, spread_of
from pyro_dahmc.surrogates.examples import Examples, Fit, drawn_in, nearest_fits
from pyro_dahmc.surrogates.groups import joined, one_group
from pyro_dahmc.surrogates.network_fit import NetworkFit
from pyro_dahmc.surrogates.process_fit import ProcessFit
from pyro_dahmc.surrogates.tangent import LinearMap
from pyro_dahmc.surrogates.trainer import Trainer
from pyro_dahmc.surrogates.warp import Warp
from pyro_dahmc.training.design import Design, View
from pyro_dahmc.training.gauss_newton import Laplace
from pyro_dahmc.training.jacobian import Place, by_differences

_GOOD_FITS = 200  # against which an example's misfit is measured


def good_fits(design: Design) -> Array:
    """The predictions of solves in the posterior."""
    size = len(design.scale)
    good = (design.energies < design.energies.min() + size / 2 + 3 * math.sqrt(size)) | design.in_posterior
    found = design.predictions(design.positions[good & np.isfinite(design.energies)][-_GOOD_FITS:])
    return found[np.isfinite(found).all(1)]


class Fitter:
    """What both kinds share. The first round has ``first_round`` solves, and none has fewer than ``least_round``."""

    views: list[View]
    fits: list[Fit]
    first_round: int
    least_round: int
    radius = tuning.FULL_WEIGHT

    def __init__(self, design: Design) -> None:
        self.design, self.searched = design, len(design.solves.successes()[0])

    def fit(self, draws: Array) -> nn.Module:
        """Best where the posterior's ``draws`` lie."""
        typical = self.design.problem.parameters(self.design.plain_draws(draws, min(len(draws), 1000)))
        parts = [
            view.wrapped(fit.update(examples, view.inputs(typical)))
            for view, fit, examples in zip(self.views, self.fits, self.examples(), strict=True)
        ]
        return joined(parts, [view.group for view in self.views]).to(self.design.plan.device)

    def noise(self) -> Array:
        best = self.design.best
        return self.design.problem.noise(best, self.design.predictions(best[None])[0])

    def examples(self) -> Iterator[Examples]:
        (parameters, predictions, shares), solves = self.design.solves.successes(), self.design.solves
        require(len(shares) >= 4, f"The solver worked for {len(shares)} of {solves.count} solves, too few to train on.")
        good, noise = good_fits(self.design), self.noise()
        for view in self.views:
            group, members = view.group, len(view.group.inputs)
            own_noise = noise[group.outputs][np.abs(noise[group.outputs]).argmin(0), np.arange(group.outputs.shape[1])]
            outputs, fits = group.outputs_in(predictions), group.outputs_in(good)[-_GOOD_FITS * min(members, 5) :]
            nearest, misfits = nearest_fits(outputs, fits, own_noise)
            # A far solve that a surrogate proposed corrects a false belief. One of the search's is only in the way.
            keep = (misfits < tuning.FAR) | (np.arange(len(outputs)) >= self.searched * members)
            outputs, misfits = drawn_in(outputs[keep], fits[nearest[keep]], misfits[keep])
            tolerance = np.maximum(misfits / self.radius, 1.0)
            yield Examples(view.inputs(parameters)[keep], outputs, tolerance, own_noise, shares.repeat(members)[keep])

    def learn_from(self, rejection: float, draws: Array) -> None:
        """Hear how the last surrogate fared."""


class Processes(Fitter):
    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.views, self.fits = design.views, [ProcessFit(view.group.log_likelihood) for view in design.views]
        terms = (design.inputs + 1) * (design.inputs + 2) // 2  # of a quadratic
        members = min(len(view.group.inputs) for view in self.views)
        self.first_round, self.least_round = max(math.ceil(1.5 * terms / members), 4), 0

    @one_thread()
    def fit(self, draws: Array) -> nn.Module:
        return super().fit(draws)


class Network(Fitter):
    """It adds to the linearisation at the best mode."""

    def __init__(self, design: Design, trainer: Trainer, modes: list[Laplace]) -> None:
        super().__init__(design)
        self.trainer, self.modes, plan = trainer, modes, design.plan
        centre, value, slope = modes[0].tangent.arrays()
        warp = Warp.fitted(design.prior_parameters) if plan.warped else None
        self.views, self.fits = [View(one_group(*slope.shape), warp)], []
        self.linear = self.views[0].warped(centre), value, slope / warp.slope(centre)[:, None] if warp else slope
        size = int(design.drives.sum())
        self.radius += 1.5 * math.sqrt(size)
        self.first_round = plan.round_size or min(25 * size, design.left // 2)
        self.least_round = plan.round_size or 10 * size

    def fit(self, draws: Array) -> nn.Module:
        plan = self.design.plan
        if not self.fits:
            encoder = self._curved_directions() if plan.round_size else None
            encoder = self._encoder(draws) if encoder is None else encoder
            self._begin(self.linear, encoder, plan.shape or tuning.NETWORK)
        return super().fit(draws)

    def _begin(self, linear: tuple[Array, Array, Array], encoder: Array, shape: tuple[int, int]) -> None:
        plan, self.shape = self.design.plan, shape
        make = partial(NetworkFit, self.trainer, LinearMap(*linear), encoder, shape, plan.device)
        self.fits = [make(squares=bool(plan.round_size), steps=plan.steps, goal=plan.goal if plan.exact else 0.02)]

    def _encoder(self, draws: Array) -> Array:
        inputs = self.views[0].inputs(self.design.problem.parameters(draws))
        return input_encoder(spread_of(inputs, self.design.inputs), self.linear[2] / self.noise(), 0.25)

    def _curved_directions(self) -> Array | None:
        """Where solves are cheap, stress the directions in which the Jacobian changes: only those are left to learn."""
        design, mode, changes = self.design, self.modes[0], []
        for _ in range(min(4, (design.plan.round_size or 0) // (8 * len(self.linear[0])))):
            with suppress(SolverFailure):
                elsewhere = Place.at(design.problem, mode.sample(1, design.rng)[0], mode.root, mode.sensitivity, 0)
                slope = by_differences(design.solves.solve)(elsewhere).tangent.arrays()[2]
                changes.append((slope - self.linear[2]) / self.noise())
        return input_encoder(mode.parameter_root, np.hstack(changes), 0.5) if changes else None

    def learn_from(self, rejection: float, draws: Array) -> None:
        poor, solves = tuning.LARGE_NETWORK_NEEDS
        if (
            self.shape == tuning.NETWORK
            and not self.design.plan.shape
            and rejection > poor
            and self.design.left > solves
        ):
            # So far from linear, the linearisation is only one more thing for the network to undo.
            self._begin((*self.linear[:2], 0 * self.linear[2]), self._encoder(draws), tuning.LARGE_NETWORK)


def fitter_for(design: Design, trainer: Trainer, modes: list[Laplace]) -> Fitter:
    terms_alone = all(group.log_likelihood for group in design.problem.groups)  # one output is too little for a network
    few = design.plan.shape is None and (design.inputs <= tuning.FEW_INPUTS or terms_alone)
    return Processes(design) if few else Network(design, trainer, modes)
