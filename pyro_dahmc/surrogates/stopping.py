"""When training may stop, and what to say if it had to stop sooner."""

from collections.abc import Iterator

from pyro_dahmc.surrogates.audit import Audit
from pyro_dahmc.surrogates.plan import Plan
from pyro_dahmc.surrogates.search import Search

_HORIZON = 1500  # the effective samples for which further training must pay
_STICKY = 0.35  # with more rejections the ESS can be far below what the acceptance rate suggests
_CLOSE, _TOO_FAR = 0.025, 0.06  # Hellinger distances: a shift of 0.07 sd, and of 0.17


def good_enough(verdict: Audit, plan: Plan) -> bool:
    if verdict.excluded or verdict.unmapped:
        return False
    return verdict.rejection < 1.5 * plan.goal if plan.exact else not verdict.invented and verdict.hellinger < _CLOSE


def finished(history: list[tuple[int, Audit]], plan: Plan) -> bool:
    """Good enough; or sound, and the last two rounds saved fewer solves in sampling than they cost."""
    spent, verdict = history[-1]
    if good_enough(verdict, plan):
        return len(history) > 1 or spent > 60  # one small check proves too little, and another costs next to nothing
    if not plan.exact or verdict.excluded or verdict.unmapped or verdict.rejection > _STICKY:
        return False
    # Such rounds are large, and a third seldom repays its time. The first has seen only the Laplace approximation.
    if plan.round_size and verdict.rejection < (0.25 if len(history) > 1 else 2 * plan.goal):
        return True
    if len(history) < 3:
        return False
    before = min(earlier.rejection for _, earlier in history[:-2])
    return _HORIZON * (2 / max(1 - before, 0.01) - 2 / (1 - verdict.rejection)) < spent - history[-3][0]


def doubts(history: list[tuple[int, Audit]], plan: Plan, search: Search | None) -> Iterator[str]:
    verdict, remedy = history[-1][1], plan.remedy
    if verdict.excluded:
        yield f"Probes found mass that the surrogate excludes, so the draws may miss a tail or a mode. {remedy}."
    elif verdict.unmapped:
        yield f"The budget ran out before the surrogate had mapped the prior, so it may miss a mode. {remedy}."
    elif plan.exact and verdict.rejection > 0.3 and not finished(history, plan):
        yield (
            f"The budget ran out before training converged: the second stage will reject about "
            f"{verdict.rejection:.0%} of the proposals, and the chain may miss mass. {remedy}."
        )
    if not plan.exact and (verdict.hellinger > _TOO_FAR or verdict.invented):
        yield (
            f"The draws may be far from exact: the Hellinger distance is about {verdict.hellinger:.2f}"
            f"{', and the surrogate invents mass' if verdict.invented else ''}. {remedy}, or use exact=True."
        )
    if search and not search.agreed:
        yield (
            "The search did not converge: no two starts found the same best mode, so there may be others. "
            f"{remedy}, or narrow the prior."
        )
