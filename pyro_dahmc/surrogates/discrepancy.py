"""Kernel ridge regression of a fine solver's outputs on a coarse one's, after Kennedy and O'Hagan (2000)."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyro_dahmc.support.arrays import Array

_LENGTHS = 1.0, 4.0, 30.0  # of the kernel, in typical distances; the last is nearly linear
_TUNING_ROWS = 600  # each choice costs an eigendecomposition
_NUGGETS = 10.0 ** np.arange(-10, 3)


class Regression(NamedTuple):
    predict: Callable[[list[Array]], Array]
    error: float  # the median length of the leave-one-out errors


def regress(blocks: list[Array], targets: Array, tolerance: Array) -> Regression:
    """On each block of features alone, or on all together: whichever predicts best among some of the rows."""
    weights = 1 / tolerance
    offset, centres = np.average(targets, 0, weights**2), [np.median(block, axis=0) for block in blocks]
    scales = [
        np.sqrt(np.average((b - c) ** 2, 0, weights**4) * len(c)) + 1e-300 for b, c in zip(blocks, centres, strict=True)
    ]
    choices = [[number] for number in range(len(blocks))] + [list(range(len(blocks)))] * (len(blocks) > 1)
    some, weighted = slice(None, None, math.ceil(len(targets) / _TUNING_ROWS)), weights[:, None] * (targets - offset)

    def features(rows: list[Array], used: list[int], length: float) -> Array:
        return np.hstack([(rows[number] - centres[number]) / (length * scales[number]) for number in used])

    found: list[Any] = []
    for used, length in itertools.product(choices, _LENGTHS):
        points = features(blocks, used, length)[some]
        values, vectors = np.linalg.eigh(np.outer(weights[some], weights[some]) * _kernel(points, points))
        turned = vectors.T @ weighted[some]
        for nugget in _NUGGETS:
            inverse = vectors / (np.maximum(values, 0) + nugget)
            errors = np.linalg.norm(inverse @ turned, axis=1) / (inverse * vectors).sum(1)
            found.append((np.mean(np.sqrt(errors)), np.median(errors), used, length, nugget))
    _, error, used, length, nugget = min(found)
    points = features(blocks, used, length)
    covariance = np.outer(weights, weights) * _kernel(points, points) + nugget * np.eye(len(points))
    coefficients = weights[:, None] * np.linalg.solve(covariance, weighted)

    def predict(rows: list[Array]) -> Array:
        parts = np.array_split(features(rows, used, length), math.ceil(len(rows[0]) / _TUNING_ROWS))
        return offset + np.vstack([_kernel(part, points) @ coefficients for part in parts])

    return Regression(predict, float(error))


def _kernel(one: Array, other: Array) -> Array:
    return 1 / np.sqrt(np.maximum(1 + (one**2).sum(1)[:, None] + (other**2).sum(1) - 2 * one @ other.T, 1))
