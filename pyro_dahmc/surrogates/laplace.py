"""The Laplace approximation of an inverse problem, by damped Gauss-Newton steps."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from pyro_dahmc.errors import SolverFailure, require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor
from pyro_dahmc.surrogates.inverse_problem import InverseProblem
from pyro_dahmc.surrogates.tangent import LinearMap

Predictor = Callable[[Array], Array]
_DAMPINGS = (0.0, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e8)


class Local(NamedTuple):
    """A forward map near one point. ``reach`` bounds a step, in units of the spread it was asked for."""

    tangent: LinearMap
    predict: Predictor
    reach: float = math.inf
    settled: bool = True  # False while the map is still being improved, so that the search goes on


class Place(NamedTuple):
    """Where the search stands, among the forward map's parameters."""

    centre: Array
    root: Array  # (P, D), of their current covariance
    iteration: int = 0
    #: Turns offsets from the centre into parameters that the prior allows, if not all are.
    reach: Callable[[Array], Array] | None = None


Localiser = Callable[[Place], Local]


@dataclass(frozen=True)
class Laplace:
    """A normal approximation over unconstrained positions, with the forward map's tangent at its mean."""

    mean: Array
    root: Array
    energy: float
    tangent: LinearMap
    parameter_root: Array
    converged: bool

    @property
    def covariance(self) -> Array:
        return self.root @ self.root.T

    def sample(self, count: int, rng: np.random.Generator, inflation: float = 1.0) -> Array:
        return self.mean + inflation * rng.standard_normal((count, len(self.mean))) @ self.root.T


def principal_axes(root: Array) -> tuple[Array, Array]:
    """Axes ``(R, P)`` of a spread of parameters, and the matrix ``(P, R)`` that whitens offsets along them."""
    sd = np.linalg.norm(root, axis=1)
    sd = np.where(sd > 0, sd, 1.0)
    directions, lengths, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
    keep = lengths > 1e-9 * lengths[0]
    directions, lengths = directions[:, keep], lengths[keep]
    return (sd[:, None] * directions * lengths).T, directions / lengths / sd[:, None]


def by_differences(predict: Predictor) -> Localiser:
    """Differentiate along the posterior's own axes, with steps large enough for a solver with a loose tolerance."""

    def localise(place: Place) -> Local:
        centre, (axes, whitener) = place.centre, principal_axes(place.root)
        value = predict(centre[None])[0]
        step, moves, changes = 0.005, np.eye(len(axes)), np.full((len(axes), len(value)), np.nan)
        for _ in range(4):  # where the solver fails, try the other side, and closer
            todo = ~np.isfinite(changes).all(1)
            if todo.any():
                points = place.reach(step * axes[todo]) if place.reach else centre + step * axes[todo]
                moves[todo] = (points - centre) @ whitener / step
                with suppress(SolverFailure):
                    changes[todo] = (predict(points) - value) / step
                step *= -0.3
        slopes = np.linalg.lstsq(np.nan_to_num(moves), np.nan_to_num(changes, posinf=0.0, neginf=0.0), rcond=1e-3)[0]
        return Local(LinearMap(centre, value, whitener @ slopes), predict)

    return localise


def place_at(problem: InverseProblem, position: Array, spread: Array, sensitivity: Array, iteration: int = 0) -> Place:
    """``spread`` is a root of the covariance of positions, and ``sensitivity`` the parameters' slope in them."""
    root = sensitivity @ spread

    def reach(offsets: Array) -> Array:
        sd = np.linalg.norm(root, axis=1) + 1e-300
        return problem.parameters(
            position + (spread @ np.linalg.lstsq(root / sd[:, None], (offsets / sd).T, rcond=1e-9)[0]).T
        )

    return Place(parameters_of(problem, position), root, iteration, reach)


def parameters_of(problem: InverseProblem, position: Array) -> Array:
    return problem.parameters(position[None])[0]


def energy_given(problem: InverseProblem, position: Array, predictions: Array, blur: Array | None = None) -> float:
    rows = predictions[None] if blur is None else np.stack([predictions + blur, predictions - blur])
    energy = float(problem.energies(np.tile(position, (len(rows), 1)), rows).mean())
    return energy if math.isfinite(energy) else math.inf


def _derivatives(
    problem: InverseProblem, position: Array, tangent: LinearMap, blur: Array | None, free: Array
) -> tuple[Array, Array]:
    """The gradient and Hessian in the ``free`` coordinates, averaged over predictions one posterior sd up and down.

    With few observations the joint mode fits them exactly, at zero noise. The average is what a noise
    level sees once the parameters are integrated out; under normal noise it leaves their mode alone.
    """
    return problem.derivatives(position, tangent, np.zeros((1, 1)) if blur is None else np.stack([blur, -blur]), free)


def _inverse_root(hessian: Array, damping: float = 0.0) -> Array:
    """A root of the inverse. Curvature counts by its size, so that a step always goes downhill."""
    curvature, directions = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return directions / np.sqrt(np.maximum(np.abs(curvature), 1e-2) + damping)


class _Search:
    """Positions are measured in units of ``scale``, the prior's spread, so that damping treats all alike."""

    def __init__(self, problem: InverseProblem, start: Array, scale: Array) -> None:
        self.problem, self.position, self.scale = problem, start.copy(), scale
        self.start, self.root = start, np.diag(0.2 * scale)
        self.blur: Array | None = None
        self.damping = 0  # an index into _DAMPINGS
        # The others, such as a noise level, are nuisance coordinates: moving them needs no solve.
        self.drives = (self.sensitivity(start) != 0).any(0) | (self.sensitivity(start + 0.1 * scale) != 0).any(0)
        require(self.drives.any(), "The forward map's input does not depend on any latent site.")

    def sensitivity(self, position: Array) -> Array:
        return to_array(torch.autograd.functional.jacobian(self.problem.parameters_at, to_tensor(position)))

    def fit_nuisance(self, predictions: Array) -> None:
        free = ~self.drives
        if math.isinf(energy_given(self.problem, self.position, predictions, self.blur)):
            self.blur = None
        size = len(parameters_of(self.problem, self.position))
        constant = LinearMap(np.zeros(size), predictions, np.zeros((size, len(predictions))))
        energy = energy_given(self.problem, self.position, predictions, self.blur)
        for _ in range(40 if free.any() else 0):
            gradient, hessian = _derivatives(self.problem, self.position, constant, self.blur, free)
            root = self.scale[free, None] * _inverse_root(hessian * np.outer(self.scale[free], self.scale[free]))
            step = np.zeros_like(self.position)
            step[free] = -root @ (root.T @ gradient)
            if not -step[free] @ gradient > 1e-4:
                return
            step /= max(1.0, np.abs(step / self.scale).max())
            for share in 0.5 ** np.arange(8):
                trial = energy_given(self.problem, self.position + share * step, predictions, self.blur)
                if trial < energy:
                    self.position, energy = self.position + share * step, trial
                    break
            else:
                return

    def expand(self, tangent: LinearMap) -> float:
        """Form the quadratic model here, and return how much energy it expects to lose."""
        everything = np.ones(len(self.position), bool)
        gradient, hessian = _derivatives(self.problem, self.position, tangent, self.blur, everything)
        self.gradient, hessian = np.nan_to_num(gradient) * self.scale, hessian * np.outer(self.scale, self.scale)
        apart = hessian * (self.drives[:, None] == self.drives)
        # Far from the mode the terms that tie the noise to the misfit are too large to trust.
        whitener = _inverse_root(apart)
        trusted = np.linalg.eigvalsh(np.nan_to_num(whitener.T @ hessian @ whitener))[0] > 1e-3
        self.near = trusted and ((whitener.T @ self.gradient) ** 2).sum() < len(self.position)
        self.hessian = hessian if self.near else apart
        root = _inverse_root(self.hessian)
        self.root = self.scale[:, None] * root
        return float(((root.T @ self.gradient) ** 2).sum() / 2)

    def descend(self, local: Local, spread: Array) -> bool:
        """Take the least damped step that lowers the energy, at one prediction for each try."""
        energy = energy_given(self.problem, self.position, local.tangent.arrays()[1], self.blur)
        for index in range(max(self.damping - 2, 0), len(_DAMPINGS)):
            root = _inverse_root(self.hessian, _DAMPINGS[index])
            step = -self.scale * (root @ (root.T @ self.gradient))
            step /= max(1.0, np.linalg.norm(np.linalg.solve(spread, step * self.drives)) / local.reach)
            # A leap far past the prior could be more than the solver was ever meant to take.
            step /= max(
                1.0,
                np.abs(step / self.scale).max() / max(1.5, np.abs((self.position - self.start) / self.scale).max() / 2),
            )
            with suppress(SolverFailure):
                predictions = local.predict(parameters_of(self.problem, self.position + step)[None])[0]
                if energy_given(self.problem, self.position + step, predictions, self.blur) < energy:
                    self.position, self.damping = self.position + step, index
                    return True
        return False


@np.errstate(all="ignore")  # a trial step may overflow, and is then refused
def find_laplace(
    problem: InverseProblem,
    localise: Localiser,
    start: Array,
    scale: Array,
    max_iterations: int = 40,
    may_continue: Callable[[Array], bool] = lambda position: True,
) -> Laplace:
    """Search from ``start``. ``scale`` is the prior's rough spread in each coordinate."""
    search = _Search(problem, start, scale)
    previous_gain = math.inf
    for iteration in range(max_iterations):
        spread, sensitivity = search.root, search.sensitivity(search.position)
        local = localise(place_at(problem, search.position, spread, sensitivity, iteration))
        _, predictions, slope = local.tangent.arrays()
        require(
            math.isfinite(energy_given(problem, search.position, predictions)),
            "The model's density is not finite where the search for the mode stands. Check the data and the prior.",
        )
        search.fit_nuisance(predictions)
        gain = search.expand(local.tangent)
        converged, previous_gain = max(gain, previous_gain / 10) < 0.01, gain
        if (converged and local.settled) or iteration == max_iterations - 1 or not may_continue(search.position):
            break
        search.blur = np.linalg.norm((sensitivity @ search.root).T @ slope, axis=0) if search.near else None
        if not converged and not search.descend(local, spread) and local.settled:
            break
    energy = energy_given(problem, search.position, predictions)
    return Laplace(search.position, search.root, energy, local.tangent, sensitivity @ search.root, gain < 1)
