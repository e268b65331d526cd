"""The paper's Table 1: each surrogate with each proposal, with and without delayed acceptance."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyro_dahmc.errors import require_choice
from pyro_dahmc.studies.console import publish
from pyro_dahmc.studies.job import Job
from pyro_dahmc.studies.paper.entrants import SOLVER, Entrant
from pyro_dahmc.studies.shards import Cells, Sharded


@dataclass
class Options(Sharded):
    surrogates: list[str]
    proposals: list[str]
    general: str | None


def run(job: Job) -> None:
    options = job.options(Options)
    for proposal in options.proposals:
        require_choice("study.proposals", proposal, ("rwmh", "mala", "hmc"))
    cells = Cells(job, options)
    samplers = {
        name: [
            prefix + proposal for prefix in ([""] if name == SOLVER else ["", "da_"]) for proposal in options.proposals
        ]
        for name in options.surrogates
    }
    for dataset in cells.own_indices("Data sets"):
        for entrant in [Entrant(job, cells.store, dataset, name, options.general) for name in samplers]:
            for sampler in samplers[entrant.name]:
                entrant.result(sampler)
    names = [
        f"{dataset}-{name}-{sampler}"
        for dataset in range(options.count)
        for name in samplers
        for sampler in samplers[name]
    ]
    cells.conclude(names, lambda results: publish(_table(results), cells.folder, "table1"))


def _table(results: list[dict[str, Any]]) -> pd.DataFrame:
    runs = pd.DataFrame([{key: value for key, value in result.items() if key != "alpha"} for result in results])
    runs["proposal"] = runs.sampler.str.removeprefix("da_")
    runs["delayed_acceptance"] = runs.sampler.str.startswith("da_")
    runs["cost"] = runs.seconds / runs.ess
    columns = {
        "seconds": ("seconds", "mean"),
        "ess": ("ess", "mean"),
        "ess_low": ("ess", "min"),
        "ess_high": ("ess", "max"),
        "seconds_per_ess": ("cost", "mean"),
        "first_acceptance": ("first", "mean"),
        "second_acceptance": ("second", "mean"),
        "training_seconds": ("training", "mean"),
        "error": ("error", "mean"),
        "error_at_mode": ("error_at_mode", "mean"),
    }
    return runs.groupby(["surrogate", "proposal", "delayed_acceptance"], sort=False).agg(**columns).reset_index()
