"""Laying the fin problem and its observation points on a regular grid."""

import numpy as np

from pyro_dahmc.fin.crank_nicolson import PADDING, Scheme, Stencil
from pyro_dahmc.fin.lanes import zeros
from pyro_dahmc.fin.problem import check_grid, sample_profile
from pyro_dahmc.fin.setup import FinSetup
from pyro_dahmc.support.arrays import Array


def build_scheme(setup: FinSetup, nt: int, nx: int) -> Scheme:
    check_grid(nt, nx)
    problem = setup.problem
    t, x = problem.axes(nt, nx)
    factor = (x[1] - x[0]) ** 2 / problem.c1
    weight = 4 * problem.c0 * factor / t[1]
    scale = (x / problem.outer) ** (problem.c2 / (2 * problem.c1)) if problem.c2 else np.ones(nx)
    padded = -(-(nx + 2) // PADDING) * PADDING  # a batch sums four nodes at a time, up to two past the end
    diagonal, space_basis = zeros(x, padded), zeros(x, (setup.basis.degree + 1) * padded).reshape(-1, padded)
    # The discrete curvature of the scale, not its exact one, keeps a uniform temperature exactly steady.
    diagonal[1 : nx - 1] = weight / 2 + (scale[:-2] + scale[2:]) / scale[1:-1]
    space_basis[:, :nx] = factor * setup.basis.in_space(x).T
    drift = np.append(weight / 2 * np.diff(sample_profile(problem.ambient, t)), 0.0)
    time_basis = np.ascontiguousarray(setup.basis.in_time(t).T)
    return Scheme(nx, float(weight), diagonal, time_basis, space_basis, scale, drift)


def build_stencil(setup: FinSetup, scheme: Scheme) -> Stencil:
    problem, levels = setup.problem, len(scheme.drift)
    level, time_weights = _cubic(setup.t / problem.duration, levels)
    node, space_weights = _cubic((setup.x - problem.inner) / problem.width, scheme.nodes)
    space_weights = space_weights / scheme.scale[node[:, None] + np.arange(4)]
    entry_level = (level[:, None] + np.arange(4)).ravel()
    order = np.argsort(entry_level, kind="stable")
    weights = (time_weights[:, :, None] * space_weights[:, None, :]).reshape(-1, 4)[order]
    return Stencil(np.searchsorted(entry_level[order], np.arange(levels + 1)), order // 4, node[order // 4], weights)


def _cubic(share: Array, count: int) -> tuple[Array, Array]:
    """The first of the four nearest of ``count`` regular nodes on [0, 1], and their Lagrange weights."""
    first = np.clip(np.floor(share * (count - 1)).astype(np.int64) - 1, 0, count - 4)
    a, b, c, d = (share * (count - 1) - first - offset for offset in range(4))
    return first, np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
