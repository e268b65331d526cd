"""Putting positive or heavy-tailed parameters on a scale that a surrogate can learn on."""

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor

_WIDE_RATIO = 2.0  # over a narrower range a logarithm is nearly a straight line


class Warp(nn.Module):
    """``asinh((p - centre) / width)`` where ``bent``. It is a logarithm far from the centre, and has no bound."""

    centre: Tensor
    width: Tensor
    bent: Tensor

    def __init__(self, centre: Array, width: Array, bent: Array) -> None:
        super().__init__()
        for name, array in ("centre", centre), ("width", width), ("bent", bent):
            self.register_buffer(name, to_tensor(array))

    @classmethod
    def fitted(cls, draws: Array) -> "Warp | None":
        """For each parameter, the scale on which its prior looks most normal. ``None`` if that is always its own."""
        draws = np.sort(draws[np.isfinite(draws).all(1)], axis=0)
        low, median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
        one_sign = draws[0] * draws[-1] > 0
        centres = np.array([0 * median, 0 * median, median])
        widths = np.maximum(
            [1 + 0 * median, np.where(one_sign, 1e-3 * np.abs(draws).min(0), high - low), high - low], 1e-300
        )
        normal = ndtri((np.arange(len(draws)) + 0.5) / len(draws))
        with np.errstate(all="ignore"):
            scales = draws, *(np.arcsinh((draws - centres[k]) / widths[k]) for k in (1, 2))
            scores = np.nan_to_num([normal @ (scale - scale.mean(0)) / scale.std(0) / len(draws) for scale in scales])
        best, columns = (scores + np.array([[0.01], [0.005], [0]])).argmax(0), np.arange(draws.shape[1])
        return cls(centres[best, columns], widths[best, columns], best > 0) if best.any() else None

    @classmethod
    def logarithmic(cls, prior: Array, typical: Array, otherwise: "Warp | None") -> "Warp | None":
        """Parameters of one sign by their logarithms, on which power laws are linear. ``None`` if that is no change.

        Below the ``typical`` values the scale turns linear, since an effect usually levels off towards zero.
        """
        plain = np.zeros(prior.shape[1]), np.ones(prior.shape[1]), np.zeros(prior.shape[1])
        centre, width, bent = map(to_array, otherwise.buffers()) if otherwise else plain
        low, high = np.quantile(np.abs(typical), [0.1, 0.9], axis=0)
        new = (prior.min(0) * prior.max(0) > 0) & ((bent == 0) | (centre != 0)) & (high > _WIDE_RATIO * low) & (low > 0)
        return cls(np.where(new, 0, centre), np.where(new, low, width), new | (bent > 0)) if new.any() else None

    def forward(self, parameters: Tensor) -> Tensor:
        parameters = parameters.to(self.centre)
        return torch.where(self.bent > 0, ((parameters - self.centre) / self.width).asinh(), parameters)

    def slope(self, parameters: Array) -> Array:
        centre, width, bent = map(to_array, (self.centre, self.width, self.bent))
        return np.where(bent > 0, 1 / np.hypot(parameters - centre, width), 1.0)


class Warped(nn.Module):
    """A surrogate, of any kind, on warped inputs."""

    takes_batches = True

    def __init__(self, warp: Warp, network: nn.Module) -> None:
        super().__init__()
        self.warp, self.network = warp, network

    def forward(self, parameters: Tensor) -> Tensor:
        return self.network(self.warp(parameters)).to(parameters)
