"""Per-draw statistics of both stages, and the diagnostics drawn from them."""

from typing import Any

import numpy as np

from pyro_dahmc.sampler.exact_stage import Verdict
from pyro_dahmc.sampler.proposals import Move
from pyro_dahmc.support.arrays import Array

#: One record for each chain and transition. The names follow ArviZ where it has one.
RECORD = np.dtype(
    [
        ("lp", "f8"),
        ("energy", "f8"),
        ("discrepancy", "f8"),
        ("step_size", "f4"),
        ("acceptance_rate", "f4"),
        ("first_accepted", "f4"),
        ("second_acceptance_rate", "f4"),
        ("n_steps", "i4"),
        ("diverging", "?"),
        ("exact_solve", "?"),
        ("second_accepted", "?"),
        ("solver_failed", "?"),
        ("exact_only", "?"),
    ]
)
LOW_SECOND_STAGE = 0.5
R_HAT, ESS = 1.01, 400  # the limits of Vehtari and others (2021)
_UNDERRATED = 5.0  # an energy gap: the surrogate gives such a draw under 1% of its due


class Diagnostics(dict[str, Any]):
    """A kernel's ``diagnostics()``. The records ride along, since only this leaves a worker process."""

    records: Array
    likelihood: Array | None = None  # (draw, observation)
    observed: dict[str, tuple[Array, tuple[int, ...]]] | None = None  # with the shape of their log likelihood


def upgraded(records: Array) -> Array:
    """Records from a checkpoint, with NaN in the fields that its release did not have."""
    result = np.zeros(records.shape, RECORD)
    result["energy"] = np.nan
    for name in records.dtype.names or ():
        result[name] = records[name]
    return result


def record_move(records: Array, move: Move, subchain_length: int) -> None:
    records["acceptance_rate"] += move.probability / subchain_length
    records["first_accepted"] += move.accepted / subchain_length
    records["diverging"] |= move.diverging
    records["n_steps"] += move.steps
    records["energy"] = move.kinetic  # the second stage adds the potential


def record_verdict(records: Array, verdict: Verdict, exact_energy: Array, surrogate_energy: Array) -> None:
    records["lp"], records["discrepancy"] = -exact_energy, exact_energy - surrogate_energy
    records["energy"] += exact_energy
    records["exact_solve"] = verdict.solved
    records["second_acceptance_rate"] = verdict.probability
    records["second_accepted"] = verdict.accepted
    records["solver_failed"] = verdict.solved & np.isinf(verdict.exact_energy)


def acceptance_rates(records: Array) -> tuple[float, float]:
    """The shares accepted by the first stage and, of its survivors, by the second. NaN if none ran."""
    staged = records[~records["exact_only"]]
    return _mean(staged["first_accepted"]), _mean(staged["second_accepted"][staged["exact_solve"]])


def diagnose(records: Array, warmup_solves: int, delayed: bool) -> Diagnostics:
    """Summarise the records of one chain's sampling phase."""
    first, second = acceptance_rates(records)
    result = Diagnostics({"divergences": np.flatnonzero(records["diverging"]).tolist(), "acceptance rate": first})
    if delayed:
        result["acceptance rate"] = _mean(records["second_accepted"])
        result["first-stage acceptance rate"] = first
        result["second-stage acceptance rate"] = second
        result["exact solves"] = warmup_solves + int(records["exact_solve"].sum())
        result["solver failures"] = int(records["solver_failed"].sum())
    result.records = records
    return result


def warmup_complaints(records: Array) -> list[str]:
    """From the last stretch of warm-up, while there is still time to stop the run."""
    solved = records[records["exact_solve"]]
    if len(solved) >= 15 and _mean(solved["second_accepted"]) <= 0.15:
        return [
            f"The chain barely moves: at the end of warm-up the exact model accepted {solved['second_accepted'].sum()} "
            f"of {len(solved)} proposals, so sampling will spend solves for little. Stop, and improve the surrogate "
            "(with adaptive_kernel, raise budget)."
        ]
    if records.size >= 40 and _mean(records["first_accepted"]) < 0.02:
        return [
            "The chain barely moves: at the end of warm-up its first stage rejects nearly everything. Lengthen warm-up."
        ]
    return []


def surrogate_complaints(records: Array) -> list[str]:
    """Say in sentences whether the surrogate or the solver held the chains back."""
    complaints = []
    second = acceptance_rates(records[~records["solver_failed"]])[1]
    if second < LOW_SECOND_STAGE:
        complaints.append(
            f"The surrogate is holding the chain back: the exact model accepted only {second:.0%} of its proposals. "
            "The chain mixes slowly and may miss mass. Improve the surrogate, or set error_model=True."
        )
    discrepancy = np.nan_to_num(records["discrepancy"], nan=0.0, neginf=-1e300)
    underrated = _mean(discrepancy < np.quantile(discrepancy, 0.9) - _UNDERRATED) if records.size else 0.0
    if underrated > 0.01:
        complaints.append(
            f"The surrogate is holding the chain back: it all but excludes {underrated:.0%} of the draws. "
            "Train it on a wider region, or raise exact_move_prob."
        )
    failed = _mean(records["solver_failed"][records["exact_solve"]])
    if failed > 0.05:
        complaints.append(
            f"The solver failed for {failed:.0%} of the proposals, so the posterior leaves those parameters out. "
            "If they are plausible, make the solver more robust."
        )
    return complaints


def _mean(values: Array) -> float:
    return float(values.mean(dtype=float)) if values.size else float("nan")
