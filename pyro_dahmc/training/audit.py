"""Judging a surrogate by solves that it was not trained on."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import median_abs_deviation

from pyro_dahmc import tuning
from pyro_dahmc.sampler.potential import Potential
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.training.design import Design
from pyro_dahmc.training.fitting import Fitter
from pyro_dahmc.training.plan import Plan

PLAIN, REMOTE, WARM = range(3)  # a draw from the surrogate's posterior, one far from any solve, and a tempered one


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
    spent: int = 0  # solves since the search
    surprises: int = 0  # probes of any kind whose energy it had far wrong, either way

    def good_enough(self, plan: Plan) -> bool:
        if self.excluded:
            return False
        return self.rejection < 1.5 * plan.goal if plan.exact else not self.invented and self.hellinger < tuning.CLOSE

    def summary(self, plan: Plan) -> str:
        return f"acceptance {1 - self.rejection:.0%}" if plan.exact else f"Hellinger distance {self.hellinger:.2g}"


def audit(kinds: Array, exact: Array, surrogate: Array, edge: float, slack: float) -> Audit:
    """``edge`` is the highest usual energy of the surrogate's posterior."""
    errors, solved = exact - surrogate, np.isfinite(exact) & np.isfinite(surrogate)
    usual = errors[(kinds == PLAIN) & solved]
    offset = float(np.median(usual)) if len(usual) else 0.0
    spread = float(median_abs_deviation(usual, scale="normal")) if len(usual) else 0.0
    errors, limit = errors[solved] - offset, slack + tuning.SLACK_PER_SD * spread
    return Audit(
        rejection_rate(usual),
        hellinger(np.where(solved, surrogate - exact, -np.inf)[kinds == PLAIN]),
        int((-errors > limit + tuning.SLACK_PER_GAP * np.maximum(surrogate[solved] - edge, 0)).sum()),
        int(((kinds[solved] != WARM) & (errors > limit)).sum()),
        surprises=int((np.abs(errors) > limit + tuning.SURPRISE * np.maximum(surrogate[solved] - edge, 0)).sum()),
    )


def audit_size(design: Design) -> int:
    return min(tuning.AUDIT_SOLVES[0] + tuning.AUDIT_SOLVES[1] * design.inputs, max(design.plan.budget // 8, 6))


def audit_by_solves(fitter: Fitter, potential: Potential, draws: Array, warm: Array, searched: int) -> Audit:
    """Solve at plain draws from the surrogate's posterior, and at the least known of those and of the warm ones."""
    design = fitter.design
    plan, size, columns = design.plan, audit_size(design), list[tuple[Array, ...]]()
    edge = float(np.nanquantile(potential.energy(draws[-tuning.PILOT_DRAWS :]), 0.99))

    def judge(plain_share: float, warm_share: float) -> Audit:
        count = design.affordable(max(size, min((design.solves.count - searched) // 8, 4 * size)))
        probes = round((1 - plain_share - warm_share) * count), round(warm_share * count)
        parts = design.plain_draws(draws, count - sum(probes)), *map(fitter.least_known, (draws, warm), probes)
        kinds, positions = np.repeat([PLAIN, REMOTE, WARM], [len(part) for part in parts]), np.vstack(parts)
        exact, approximate = design.solve(positions), potential.energy(positions)
        design.in_posterior[len(design.positions) - len(exact) :] = (kinds != WARM) & (exact < approximate + 3)
        columns.append((kinds, exact, approximate))
        kinds, exact, approximate = map(np.concatenate, zip(*columns, strict=True))
        return audit(kinds, exact, approximate, edge, tuning.SLACK[bool(plan.round_size)])

    verdict = judge(0.5, 0.3)
    # A few probes can all miss a thin tail, so a surrogate that passes is probed again, unless solves are cheap.
    if verdict.good_enough(plan) and not plan.round_size and design.left:
        verdict = judge(0.0, 1.0) if plan.exact else judge(0.55, 0.45)  # a distance that is reported needs draws
    return verdict._replace(spent=design.solves.count - searched)
