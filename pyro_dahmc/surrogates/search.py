"""Looking for the posterior's modes by Gauss-Newton searches from several starts."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyro_dahmc.errors import InputError, require
from pyro_dahmc.kernels.potentials import FAILURES
from pyro_dahmc.sampler.mixture import Mixture, triangular
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.surrogates.inverse_problem import InverseProblem
from pyro_dahmc.surrogates.laplace import Laplace, by_differences, find_laplace
from pyro_dahmc.surrogates.solves import Solves

_HOPELESS = 25.0  # a mode with this much less log mass than the best is dropped


class Search(NamedTuple):
    modes: list[Laplace]  # the best first
    agreed: bool  # whether more starts seemed unlikely to find another


def log_mass(mode: Laplace) -> float:
    return float(np.linalg.slogdet(mode.root)[1] - mode.energy)


def _inside(mode: Laplace, position: Array, drives: Array) -> bool:
    offset = (position - mode.mean)[drives]
    return bool(
        offset @ np.linalg.lstsq(mode.covariance[np.ix_(drives, drives)], offset, rcond=1e-14)[0] < 4 + len(offset) / 2
    )


def find_modes(
    problem: InverseProblem, solves: Solves, starts: Array, scale: Array, drives: Array, limit: int
) -> Search:
    """Try ``starts`` in turn, until the modes repeat often enough, or ``solves`` has counted ``limit``."""
    size, modes, hits = int(drives.sum()), list[Laplace](), list[int]()
    wanted = 6 if size <= 16 else 3

    def known(position: Array) -> int | None:
        return next(
            (index for index, mode in enumerate(modes) if mode.converged and _inside(mode, position, drives)), None
        )

    def affordable() -> bool:
        return solves.count + 2 * size + 4 <= limit

    def serious() -> list[int]:
        return [index for index, mode in enumerate(modes) if log_mass(mode) > max(map(log_mass, modes)) - _HOPELESS]

    for start in starts:
        if modes and not affordable():
            break
        with suppress(InputError, *FAILURES):  # no density there
            mode = find_laplace(
                problem,
                by_differences(solves.predict_close_together),
                start,
                scale,
                60,
                lambda x: affordable() and known(x) is None,
            )
            if (index := known(mode.mean)) is None:
                modes.append(mode)
                hits.append(1)
            else:
                hits[index] += 1
        if modes and sum(hits) >= wanted + 3 * (len(serious()) - 1) and min(hits[index] for index in serious()) > 1:
            break
    require(
        modes, "The model's density is not finite wherever the search for the mode began. Check the data and the prior."
    )
    kept = sorted(serious(), key=lambda index: -log_mass(modes[index]))
    # Ends of searches along one ridge differ in place, but hardly in energy.
    alike = sum(count for mode, count in zip(modes, hits, strict=True) if abs(mode.energy - modes[kept[0]].energy) < 1)
    return Search([modes[index] for index in kept], len(starts) == 1 or alike > 1)


def laplace_mixture(modes: list[Laplace]) -> Mixture:
    roots = [triangular(mode.root) for mode in modes]
    return Mixture(np.full(len(modes), 1 / len(modes)), np.array([mode.mean for mode in modes]), np.array(roots))
