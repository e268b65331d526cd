"""Principal axes of a solver's inputs and outputs."""

import math

import numpy as np

from pyro_dahmc.support.arrays import Array


def principal_axes(root: Array) -> tuple[Array, Array]:
    """Axes ``(R, P)`` of a spread of parameters, and the matrix ``(P, R)`` that whitens offsets along them."""
    sd = np.linalg.norm(root, axis=1)
    sd = np.where(sd > 0, sd, 1.0)
    directions, lengths, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
    keep = lengths > 1e-9 * lengths[0]
    directions, lengths = directions[:, keep], lengths[keep]
    return (sd[:, None] * directions * lengths).T, directions / lengths / sd[:, None]


def input_encoder(root: Array, slope: Array, emphasis: float) -> Array:
    """Whiten the parameters, and scale each direction by a power of how much ``slope`` responds to it."""
    axes, whitener = principal_axes(root)
    response = axes @ slope
    strength, directions = np.linalg.eigh(response @ response.T)
    return whitener @ directions * np.maximum(strength / max(strength[-1], 1e-300), 1e-8) ** (emphasis / 2)


def output_decoder(corrections: Array, tolerance: float, most: int = 96) -> Array:
    """The principal components of ``corrections``, all but a remainder of length ``tolerance``.

    The rows are orthogonal. Outliers are cut to size first, so that they cannot claim the components.
    """
    lengths = np.linalg.norm(corrections, axis=1, keepdims=True)
    typical = corrections[:1500] / np.maximum(lengths[:1500] / max(np.quantile(lengths, 0.9), 1e-300), 1.0)
    typical_rows = typical
    if min(typical.shape) > 2 * most:  # a randomised range finder, since only the leading components are wanted
        frame = np.random.default_rng(0).standard_normal((len(typical), most + 16))
        for _ in range(2):
            frame = np.linalg.qr(typical @ np.linalg.qr(typical.T @ frame)[0])[0]
        typical_rows = frame.T @ typical
    _, strengths, components = np.linalg.svd(typical_rows, full_matrices=False)
    sd = np.maximum(strengths / np.sqrt(len(typical)), 1e-3 * tolerance)
    remainder = np.sqrt(np.cumsum(sd[::-1] ** 2))[::-1]
    count = int(np.clip((remainder > tolerance).sum(), 1, most))
    return components[:count] * sd[:count, None]


def spread_of(points: Array, size: int) -> Array:
    """Of the covariance, in the directions that matter: there may be far more parameters than latent coordinates."""
    points = points[np.isfinite(points).all(1)]
    low, centre, high = np.quantile(points, [0.01, 0.5, 0.99], axis=0)
    offsets = np.clip(points, low, high) - centre if len(centre) <= size else points - centre
    sd = np.where(offsets.std(0) > 0, offsets.std(0), 1.0)
    _, lengths, directions = np.linalg.svd(
        (offsets - offsets.mean(0)) / sd / math.sqrt(len(points)), full_matrices=False
    )
    count = max(size, int((lengths[: 3 * size] > 0.03 * lengths[0]).sum()))
    return sd[:, None] * (directions[:count].T * lengths[:count])
