"""Judging a surrogate by solves that it was not trained on."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyro_dahmc.support.arrays import Array


def hellinger(log_ratios: Array) -> float:
    """Between two densities, from the log of one over the other at draws from the other. It saturates below 1."""
    if not np.isfinite(log_ratios).any():
        return 1.0
    log_overlap = logsumexp(log_ratios / 2) - (logsumexp(log_ratios) + np.log(len(log_ratios))) / 2
    return float(np.sqrt(max(1 - np.exp(log_overlap), 0.0) * len(log_ratios) / max(len(log_ratios) - 1, 1)))


def rejection_rate(errors: Array) -> float:
    """Of the second stage, from exact minus surrogate energy at independent draws from the surrogate's posterior."""
    errors = errors[np.isfinite(errors)][:1000]
    if len(errors) < 3:
        return 1.0
    weights = np.exp(errors.min() - errors)
    return float(1 - (np.minimum.outer(weights, weights).sum() - weights.sum()) / (weights.sum() * (len(errors) - 1)))


class Audit(NamedTuple):
    rejection: float
    hellinger: float
    excluded: int  # probes that hold mass which the surrogate denies
    invented: int  # probes of its posterior that hold far less than it says
    unmapped: int  # probes that are wrong enough, at their power, to hide a mode


def audit(powers: Array, random: Array, exact: Array, surrogate: Array, edge: float, slack: float = 0.7) -> Audit:
    """``random`` marks plain draws from the surrogate's posterior; ``edge`` is its highest usual energy.

    An error of the energy within ``slack`` never counts as mass that is excluded or invented.
    """
    errors, solved = exact - surrogate, np.isfinite(exact)
    usual = errors[random & solved]
    offset = float(np.median(usual)) if len(usual) else 0.0
    spread = 1.5 * float(np.median(np.abs(usual - offset))) if len(usual) else 0.0
    errors, limit = errors[solved] - offset, slack + 5 * spread
    gaps = np.maximum(surrogate[solved] - edge, 0)
    # A chain sticks in a tail that is underrated, so just beyond the posterior the bar is higher.
    far_off = (powers[solved] * np.abs(errors) > 1) | ((gaps < 25) & (-errors > 0.5 + 0.08 * gaps))
    # Far out, an energy that is even higher than predicted hides nothing, so a few of those may pass.
    harmless = far_off & (errors > 0) & (gaps > 0) & (powers[solved] < 1)
    return Audit(
        rejection_rate(usual),
        hellinger(np.where(solved, surrogate - exact, -np.inf)[random]),
        int((-errors > limit + 0.5 * gaps).sum()),
        int(((powers[solved] == 1) & (errors > limit)).sum()),
        int(far_off.sum() - min(harmless.sum(), (powers < 1).sum() // 3)),
    )
