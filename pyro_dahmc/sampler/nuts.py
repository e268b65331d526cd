"""The No-U-Turn first stage."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyro_dahmc.sampler.potential import Point, Potential
from pyro_dahmc.sampler.proposals import DIVERGENCE, Move, Proposal, Tuning
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import CPU

_Phase = tuple[Point, Array]


class _Tree(NamedTuple):
    ends: dict[int, _Phase]  # keyed by direction, -1 or 1
    candidate: Point
    log_weight: float
    momentum_sum: Array


class _Orbit:
    """Builds one chain's trajectory by doubling, and chooses a point of it by weight."""

    def __init__(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> None:
        self.potential, self.tuning, self.rng = potential, tuning, rng
        momentum = rng.standard_normal(start.position.shape)
        self.kinetic = 0.5 * (momentum**2).sum()
        self.energy = start.energy[0] + self.kinetic
        self.tree = _Tree({-1: (start, momentum), 1: (start, momentum)}, start, 0.0, momentum)
        self.steps = 0
        self.probability_sum = 0.0
        self.diverging = False
        self._ahead: list[_Phase] = []

    def double(self, depth: int) -> bool:
        """Double the trajectory, and say whether it may grow further."""
        direction = 1 if self.rng.random() < 0.5 else -1
        if self.potential.device != CPU:  # one call to the device for the whole branch
            step = direction * self.tuning.step_size
            self._ahead = self.potential.path(*self.tree.ends[direction], self.tuning.metric, step, [1] * 2**depth)[
                ::-1
            ]
        branch = self._grow(self.tree.ends[direction], direction, depth)
        if branch is None:
            return False
        self.tree, turned = self._join(self.tree, branch, direction, self.tree.log_weight)
        return not turned

    def _grow(self, phase: _Phase, direction: int, depth: int) -> _Tree | None:
        if depth == 0:
            return self._leaf(phase, direction)
        near = self._grow(phase, direction, depth - 1)
        far = near and self._grow(near.ends[direction], direction, depth - 1)
        if near is None or far is None:
            return None
        tree, turned = self._join(near, far, direction, np.logaddexp(near.log_weight, far.log_weight))
        return None if turned else tree

    def _leaf(self, phase: _Phase, direction: int) -> _Tree | None:
        step = direction * self.tuning.step_size
        end = self._ahead.pop() if self._ahead else self.potential.trajectory(*phase, self.tuning.metric, step, 1)
        error = end[0].energy[0] + 0.5 * (end[1] ** 2).sum() - self.energy
        self.steps += 1
        if not -math.inf < error < DIVERGENCE:
            self.diverging = True
            return None
        self.probability_sum += math.exp(min(-error, 0.0))
        return _Tree({-1: end, 1: end}, end[0], -error, end[1])

    def _join(self, near: _Tree, far: _Tree, direction: int, log_rival: float) -> tuple[_Tree, bool]:
        take_far = self.rng.random() < math.exp(min(far.log_weight - log_rival, 0.0))
        first, last = near.ends[-direction], far.ends[direction]
        inner_near, inner_far = near.ends[direction][1], far.ends[-direction][1]
        total = near.momentum_sum + far.momentum_sum
        # The two checks across the seam catch U-turns that a periodic orbit hides from the whole.
        turned = (
            _turned(first[1], last[1], total)
            or _turned(first[1], inner_far, near.momentum_sum + inner_far)
            or _turned(inner_near, last[1], far.momentum_sum + inner_near)
        )
        candidate = far.candidate if take_far else near.candidate
        log_weight = float(np.logaddexp(near.log_weight, far.log_weight))
        return _Tree({-direction: first, direction: last}, candidate, log_weight, total), turned


def _turned(first: Array, last: Array, total: Array) -> bool:
    return bool(np.vdot(first, total) <= 0 or np.vdot(last, total) <= 0)


@dataclass(frozen=True)
class NoUTurnProposal(Proposal):
    """Multinomial NUTS.

    The second stage needs reversibility, not just invariance. It holds: if two points first meet when
    subtrees of weights A and B are joined, the flow between them is the product of their weights over
    max(A, B), times a factor from the later doublings that is the same for both.
    """

    max_tree_depth: int

    def move(self, potential: Potential, start: Point, tuning: Tuning, rng: np.random.Generator) -> Move:
        orbits = []
        for chain in range(len(start.energy)):
            orbit = _Orbit(potential, Point(*(part[chain : chain + 1] for part in start)), tuning, rng)
            depth = 0
            while depth < self.max_tree_depth and orbit.double(depth):
                depth += 1
            orbits.append(orbit)
        end = Point(*map(np.concatenate, zip(*(orbit.tree.candidate for orbit in orbits), strict=True)))
        return Move(
            end,
            np.array([orbit.probability_sum / orbit.steps for orbit in orbits]),
            (end.position != start.position).any(1),
            np.array([orbit.diverging for orbit in orbits]),
            np.array([orbit.steps for orbit in orbits]),
            # The Hamiltonian is all but constant along an orbit.
            np.maximum(np.array([orbit.energy for orbit in orbits]) - end.energy, 0.0),
        )
