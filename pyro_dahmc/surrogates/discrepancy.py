"""Kernel ridge regression of a fine solver's outputs on a coarse one's, after Kennedy and O'Hagan (2000)."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pyro_dahmc.support.arrays import Array

_LENGTHS = 1.0, 4.0, 30.0  # of the kernel, in typical distances; the last is nearly linear
_NUGGETS = 10.0 ** np.arange(-10, 3)


class Regression(NamedTuple):
    predict: Callable[[list[Array]], Array]
    error: float  # the median length of the leave-one-out errors


def regress(blocks: list[Array], targets: Array, tolerance: Array) -> Regression:
    """On each block of features alone and on all together; whichever predicts best."""
    weights = 1 / tolerance
    offset = np.average(targets, 0, weights**2)
    scales = [np.sqrt(np.average((b - np.median(b, axis=0)) ** 2, 0, weights**4) * b.shape[1]) + 1e-300 for b in blocks]
    choices = [[number] for number in range(len(blocks))] + [list(range(len(blocks)))] * (len(blocks) > 1)

    def kernel(rows: list[Array], used: list[int], length: float) -> Array:
        squares = sum(cdist(rows[n] / scales[n], blocks[n] / scales[n], "sqeuclidean") for n in used)
        return weights / np.sqrt(1 + squares / length**2)

    found: list[Any] = []
    for used, length in itertools.product(choices, _LENGTHS):
        values, vectors = np.linalg.eigh(weights[:, None] * kernel(blocks, used, length))
        turned = vectors.T @ (weights[:, None] * (targets - offset))
        for nugget in _NUGGETS:
            inverse = vectors / (np.maximum(values, 0) + nugget)
            errors = np.linalg.norm(inverse @ turned, axis=1) / (inverse * vectors).sum(1)
            if not found or np.mean(np.sqrt(errors)) < found[0]:
                found = [np.mean(np.sqrt(errors)), np.median(errors), used, length, inverse @ turned]
    _, error, used, length, coefficients = found
    return Regression(lambda rows: offset + kernel(rows, used, length) @ coefficients, float(error))
