"""The figures for a progress bar. Rates and divergences start again when warm-up ends."""

import numpy as np

from pyro_dahmc.sampler.run import Run


class Progress:
    def __init__(self, run: Run) -> None:
        self.run, self._counted, self._totals = run, 0, np.zeros(6)

    def figures(self) -> dict[str, str]:
        run = self.run
        end = run.chains.timetable.end
        if self._counted <= end < run.delivered:
            self._totals[5] += run.records(self._counted)[: end - self._counted]["exact_solve"].sum()
            self._totals[:5], self._counted = 0, end
        new = run.records(self._counted).ravel()
        self._counted = run.delivered
        staged, solved = ~new["exact_only"], new["exact_solve"]
        columns = staged, new["first_accepted"], staged & solved, staged & new["second_accepted"], new["diverging"]
        self._totals += np.array([*columns, solved]).sum(1)
        tried, first, passed, second, diverged, solves = self._totals.tolist()
        figures = {"acc. first": f"{first / max(tried, 1):.3f}"}
        if run.chains.target.exact is not None:
            figures["acc. second"] = f"{second / max(passed, 1):.3f}"
            figures["exact solves"] = str(int(solves + run.chains.extra_solves.sum()))
        # Pyro cuts its bar at 120 columns, so what matters least comes last.
        return figures | {
            "divergences": str(int(diverged)),
            "step size": f"{run.chains.transition.tuning.step_size:.2e}",
        }
