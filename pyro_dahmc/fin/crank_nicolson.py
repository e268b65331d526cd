"""The compiled Crank-Nicolson march, and its discrete adjoint.

With v = x^(c2 / 2 c1) u, time level n solves ``A_n v_n = f_n + boundary values``. ``A_n`` is symmetric, with
-1 beside the diagonal, and Bi enters the diagonal only. The explicit half of the scheme is then just
``f_(n+1) = weight * mass * v_n - f_n``, and the adjoint is the same recurrence run backwards in time.
An end with a given flux is a half cell, beside a ghost node whose boundary value is that flux.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pyro_dahmc.fin.lanes import LANES, constant, divide, load, multiply, multiply_add, multiply_subtract, store, zeros
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.compiling import compiled

_compiled = compiled(nogil=True, error_model="numpy")
_inlined = njit(inline="always")
PADDING = 4 * LANES


class Scheme(NamedTuple):
    """What all solves on one grid share. Arrays over x are padded, by two or more, to a multiple of ``PADDING``."""

    nodes: int
    weight: float  # 4 c0 dx^2 / (c1 dt)
    diagonal: Array  # of A where Bi = 0
    mass: Array  # of each node's cell: 1, or a half at an end
    terms: Array  # each coefficient's row in the two bases
    time_basis: Array  # (functions, levels)
    space_basis: Array  # (functions, padded nodes), times dx^2 / c1
    scale: Array  # v / u at each node
    capacity_varies: bool  # then the last coefficient is the capacity less 1
    drift: Array  # the source that a changing ambient temperature gives, for each level, over the weight


class Stencil(NamedTuple):
    """Bicubic interpolation, sorted by time level so that the field need not be stored."""

    starts: Array  # the entries of level n are starts[n]:starts[n + 1]
    observation: Array
    node: Array  # the first of four
    weights: Array  # (entries, 4)


@_compiled
def _sum_over_time(scheme: Scheme, alpha: Any) -> Any:
    """The amplitude of each order in x at each level, with the level innermost."""
    time_basis = scheme.time_basis
    levels = time_basis.shape[1]
    series = zeros(alpha, len(scheme.space_basis) * levels)
    for term in range(len(alpha)):
        coefficient, values = load(alpha, term), time_basis[scheme.terms[term, 0]]
        for level in range(levels):
            row = scheme.terms[term, 1] * levels + level
            store(series, row, multiply_add(load(values, level), coefficient, load(series, row)))
    return series


@_inlined
def _fill_diagonal(scheme: Scheme, level: int, series: Any, amplitudes: Any, diagonal: Any) -> None:
    """Fetch one level's amplitudes. A single solve also sums over space here, with nodes in the lanes."""
    orders, levels = len(scheme.space_basis), scheme.time_basis.shape[1]
    for order in range(orders):
        store(amplitudes, order, load(series, order * levels + level))
    if series.ndim == 1:
        blocks = len(diagonal) // LANES
        basis, base = scheme.space_basis.reshape(-1, LANES), scheme.diagonal.reshape(-1, LANES)
        rows = diagonal.reshape(-1, LANES)
        for block in range(0, blocks, 4):  # four independent sums hide each other's latency
            a, b, c, d = load(base, block), load(base, block + 1), load(base, block + 2), load(base, block + 3)
            for order in range(orders):
                row, amplitude = order * blocks + block, load(amplitudes, order)
                a, b = multiply_add(load(basis, row), amplitude, a), multiply_add(load(basis, row + 1), amplitude, b)
                c, d = (
                    multiply_add(load(basis, row + 2), amplitude, c),
                    multiply_add(load(basis, row + 3), amplitude, d),
                )
            store(rows, block, a)
            store(rows, block + 1, b)
            store(rows, block + 2, c)
            store(rows, block + 3, d)


@_inlined
def _fill_stretch(base: Any, space_basis: Any, first: int, count: int, amplitudes: Any, diagonal: Any) -> int:
    """Eight solves sum over space a stretch at a time, which stays in cache. Returns the node of ``diagonal[0]``."""
    if amplitudes.ndim == 1:
        return 0
    for index in range(0, count, 4):
        node = first + index
        a, b = constant(diagonal, load(base, node)), constant(diagonal, load(base, node + 1))
        c, d = constant(diagonal, load(base, node + 2)), constant(diagonal, load(base, node + 3))
        for order in range(len(amplitudes)):
            row, amplitude = order * len(base) + node, load(amplitudes, order)
            a = multiply_add(load(space_basis, row), amplitude, a)
            b = multiply_add(load(space_basis, row + 1), amplitude, b)
            c = multiply_add(load(space_basis, row + 2), amplitude, c)
            d = multiply_add(load(space_basis, row + 3), amplitude, d)
        store(diagonal, index, a)
        store(diagonal, index + 1, b)
        store(diagonal, index + 2, c)
        store(diagonal, index + 3, d)
    return first


@_inlined
def _sweep(
    scheme: Scheme,
    weight: Any,
    upwards: bool,
    amplitudes: Any,
    diagonal: Any,
    work: Any,
    value: Any,
    next_value: Any,
    out: Any,
) -> None:
    """Back-substitute one level into ``out`` and, in the same pass, eliminate the next.

    Elimination alternates direction to allow this. ``value`` and ``next_value`` are the two levels' boundary
    values where the pass starts. Pivots are ratios of determinants, so no division waits on another.
    """
    inverse_pivot, reduced, source = work
    base, space_basis, mass = scheme.diagonal, scheme.space_basis.ravel(), scheme.mass
    direction, node = (1, 1) if upwards else (-1, scheme.nodes - 2)
    remaining = scheme.nodes - 2
    ratio = constant(out, 0.0)
    while remaining > 0:
        # The determinants grow geometrically, so they are rescaled before they can overflow.
        previous, determinant = ratio, constant(out, 1.0)
        count = min(remaining, 24)
        first = _fill_stretch(base, space_basis, node if upwards else node - count + 1, count, amplitudes, diagonal)
        for _ in range(count):
            value = multiply_add(load(inverse_pivot, node), value, load(reduced, node))
            next_source = multiply_subtract(multiply(load(mass, node), weight), value, load(source, node))
            entry = load(diagonal, node - first)
            previous, determinant = determinant, multiply_subtract(entry, determinant, previous)
            ratio = divide(previous, determinant)
            next_value = multiply_add(ratio, next_value, multiply(ratio, next_source))
            store(out, node, value)
            store(source, node, next_source)
            store(inverse_pivot, node, ratio)
            store(reduced, node, next_value)
            node += direction
        remaining -= count


@_compiled
def march(
    scheme: Scheme,
    stencil: Stencil,
    alpha: Any,
    capacity: Any,
    initial: Any,
    left: Any,
    right: Any,
    field: Any,
    predictions: Any,
) -> None:
    """Solve for one set of coefficients or for eight, and add the observations of u to ``predictions``.

    ``capacity`` scales the weight. The conditions are values of v.
    ``field`` receives v at every level, unless it is empty.
    """
    nodes, levels, padded = scheme.nodes, len(scheme.drift), len(scheme.diagonal)
    amplitudes, diagonal, values = zeros(alpha, len(scheme.space_basis)), zeros(alpha, padded), zeros(alpha, nodes)
    work = zeros(alpha, nodes), zeros(alpha, nodes), zeros(alpha, nodes)
    _, reduced, source = work
    starts, observation, first_node, weights = stencil

    series, weight = _sum_over_time(scheme, alpha), multiply(scheme.weight, load(capacity, 0))
    _fill_diagonal(scheme, 0, series, amplitudes, diagonal)
    for node in range(1, nodes - 1):
        first = _fill_stretch(scheme.diagonal, scheme.space_basis.ravel(), node, 1, amplitudes, diagonal)
        entry = load(diagonal, node - first)
        below = load(left, 0) if node == 1 else load(initial, node - 1)
        above = load(right, 0) if node == nodes - 2 else load(initial, node + 1)
        store(source, node, multiply_subtract(entry, load(initial, node), multiply_add(1.0, below, above)))
        store(reduced, node, load(initial, node))

    for level in range(levels):
        following = min(level + 1, levels - 1)
        if scheme.drift[level] != 0:
            for node in range(1, nodes - 1):
                store(
                    source,
                    node,
                    multiply_add(
                        scheme.drift[level] * scheme.scale[node] * scheme.mass[node], weight, load(source, node)
                    ),
                )
        _fill_diagonal(scheme, following, series, amplitudes, diagonal)
        upwards = level % 2 == 0
        value = load(left, level) if upwards else load(right, level)
        next_value = load(left, following) if upwards else load(right, following)
        _sweep(scheme, weight, upwards, amplitudes, diagonal, work, value, next_value, values)
        store(values, 0, load(left, level))
        store(values, nodes - 1, load(right, level))
        for index in range(starts[level], starts[level + 1]):
            total = load(predictions, observation[index])
            for offset in range(4):
                total = multiply_add(weights[index, offset], load(values, first_node[index] + offset), total)
            store(predictions, observation[index], total)
        if len(field):
            for node in range(nodes):
                store(field, level * nodes + node, load(values, node))


@_compiled
def march_back(
    scheme: Scheme, stencil: Stencil, alpha: Array, capacity: Array, field: Array, cotangent: Array
) -> tuple[Array, ...]:
    """The gradient of ``cotangent . predictions`` for each input of :func:`march`, from one stored solve."""
    nodes, levels, padded = scheme.nodes, len(scheme.drift), len(scheme.diagonal)
    orders = len(scheme.space_basis)
    amplitudes, diagonal, adjoint = zeros(alpha, orders), zeros(alpha, padded), zeros(alpha, padded)
    work = zeros(alpha, nodes), zeros(alpha, nodes), zeros(alpha, nodes)
    source, product, alternating = work[2], zeros(alpha, padded), np.zeros(nodes)
    d_left, d_right, d_initial = np.zeros(levels), np.zeros(levels), np.zeros(nodes)
    d_amplitudes = zeros(scheme.space_basis, levels * orders)
    basis_rows, product_rows = scheme.space_basis.reshape(-1, LANES), product.reshape(-1, LANES)
    starts, observation, first_node, weights = stencil

    series, weight, d_weight = _sum_over_time(scheme, alpha), scheme.weight * capacity[0], 0.0

    # The pass at `level` finishes that level's adjoint; the first pass only starts the last level.
    for level in range(levels, -1, -1):
        if level > 0:
            for seen in range(level - 1, min(level + 1, levels)):
                for index in range(starts[seen], starts[seen + 1]):
                    for offset in range(4):
                        node = first_node[index] + offset
                        source[node] -= weights[index, offset] * cotangent[observation[index]]
            _fill_diagonal(scheme, level - 1, series, amplitudes, diagonal)
            _sweep(scheme, weight, level % 2 == 0, amplitudes, diagonal, work, 0.0, 0.0, adjoint)
        if level == levels:
            continue
        if level == 0:  # level 0 enters through the first source only
            adjoint[:nodes] = alternating
        for node in range(1, nodes - 1 if scheme.capacity_varies else 0):
            stored = field[level * nodes + node] - scheme.drift[level] * scheme.scale[node]
            d_weight += alternating[node] * scheme.mass[node] * stored
        for node in range(nodes):
            store(alternating, node, load(adjoint, node) - load(alternating, node))
            store(product, node, load(adjoint, node) * load(field, level * nodes + node))
        for order in range(orders):
            even = odd = constant(product_rows, 0.0)
            for block in range(0, len(product_rows), 2):
                row = order * len(product_rows) + block
                even = multiply_add(load(basis_rows, row), load(product_rows, block), even)
                odd = multiply_add(load(basis_rows, row + 1), load(product_rows, block + 1), odd)
            store(d_amplitudes, level * orders + order, multiply_add(1.0, even, odd))
        d_left[level], d_right[level] = adjoint[1], adjoint[nodes - 2]
        for index in range(starts[level], starts[level + 1]):
            for offset in range(4):
                node, share = first_node[index] + offset, weights[index, offset] * cotangent[observation[index]]
                if node == 0:
                    d_left[level] += share
                elif node == nodes - 1:
                    d_right[level] += share
                elif level == 0:
                    d_initial[node] += share

    for node in range(1, nodes - 1):
        d_initial[node] += (
            (weight * scheme.mass[node] - diagonal[node]) * adjoint[node] + adjoint[node - 1] + adjoint[node + 1]
        )
    d_alpha = np.zeros(len(alpha))
    d_series = np.dot(scheme.time_basis, np.dot(d_amplitudes, np.ones(LANES)).reshape(levels, orders))
    for term in range(len(alpha)):
        d_alpha[term] = -d_series[scheme.terms[term, 0], scheme.terms[term, 1]]
    return d_alpha, np.array([scheme.weight * d_weight]), d_initial, d_left, d_right
