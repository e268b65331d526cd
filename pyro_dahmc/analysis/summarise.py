"""From finished chains to a :class:`BiotResult`."""

from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pyro_dahmc.analysis.answers import answer_draws, uninformed_stretches
from pyro_dahmc.analysis.case import Case
from pyro_dahmc.analysis.checks import Evidence, notes_for, warnings_for
from pyro_dahmc.analysis.draws import draws_of, figures_of, spread_evenly
from pyro_dahmc.analysis.forms import Forms
from pyro_dahmc.analysis.grid_choice import GridError
from pyro_dahmc.analysis.result import BiotResult
from pyro_dahmc.analysis.result_arrays import DIMS, context_group, exact_fit, field_group, posterior_group
from pyro_dahmc.analysis.sampling import Trained
from pyro_dahmc.analysis.settings import Settings
from pyro_dahmc.kernels.batched import BatchedMCMC
from pyro_dahmc.kernels.export import chain_records, draws_dataset, effective_sizes, r_hats, statistics_dataset
from pyro_dahmc.kernels.pyro_private import chain_diagnostics
from pyro_dahmc.sampler.statistics import acceptance_rates
from pyro_dahmc.solvers.forward import predict
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.forking import Helper
from pyro_dahmc.support.tensors import to_array
from pyro_dahmc.support.versions import versions

FORMAT_VERSION = 1


def surrogate_error(case: Case, surrogate: Any, parameters: Array) -> float:
    """The mean absolute error against the exact solver."""
    chosen = spread_evenly(parameters, 256)
    approximate = np.vstack([predict(surrogate, chosen[start : start + 8]) for start in range(0, len(chosen), 8)])
    return float(np.abs(approximate - case.solver.predict(chosen)).mean())


class Sampled(NamedTuple):
    case: Case
    trained: Trained
    mcmc: BatchedMCMC


def summarise(
    main: Sampled, constant: Sampled | None, forms: Forms, settings: Settings, grid_error: GridError, helper: Helper
) -> BiotResult:
    """``main`` is the field's run, and ``constant`` that of one h, if the data support no more."""
    case, trained, mcmc = main
    draws, parameters = draws_of(case, mcmc)
    records, setup = chain_records(mcmc), case.solver.setup
    runs = [main] if constant is None else [main, constant]
    named = [values for run in runs for values in draws_of(run.case, run.mcmc)[0].values()]
    every = np.dstack([values for values in named if values.shape[1] == records.shape[1]])
    mixing = helper.begin(partial(_mixing, every, setup.basis.size))
    fields = field_group(case, parameters, forms.uncertainty_left)
    answers = _answers(constant or main, forms, settings)
    error = surrogate_error(case, trained.learner.surrogate, parameters)
    log_likelihood, fitted, white = exact_fit(case, parameters, draws["sigma"].ravel())
    ess, r_hat, worst_r_hat = mixing()
    residuals = case.observations - fitted
    first, second = acceptance_rates(records)
    average = setup.coefficients(parameters) @ setup.basis.averages()
    refining = trained.refinement.seconds if trained.refinement else 0.0
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        **answers,
        "exact": settings.sampler.exact,
        "sampler": settings.sampler.name,
        "surrogate": settings.surrogate.name,
        "draws": {"chains": len(records), "each": records.shape[1]},
        "seconds": {
            "training": sum(run.trained.seconds for run in runs) + refining,
            "warmup": sum(run.mcmc.seconds["warmup"] for run in runs) - refining,
            "sampling": sum(run.mcmc.seconds["sampling"] for run in runs),
        },
        "ess": {"mean": ess.mean(), "min": ess.min()},
        "r_hat_max": worst_r_hat,
        "acceptance": {"first": first, "second": second},
        "divergences": sum(int(chain_records(run.mcmc)["diverging"].sum()) for run in runs),
        "exact_solves": sum(chain.get("exact solves", 0) for run in runs for chain in chain_diagnostics(run.mcmc)),
        "surrogate_error": error,
        "biot_mean": figures_of(average),
        "h_mean": case.h_per_biot and figures_of(case.h_per_biot * average),
        "sigma": figures_of(draws["sigma"].ravel()),
        "residuals": {
            "sd": residuals.std(),
            "lag1": _lag_one(residuals, setup.x),
            "whitened_lag1": _lag_one(white, setup.x),
        },
        "problem": {
            **{
                name: getattr(case.problem, name) for name in ("duration", "inner", "outer", "c0", "c1", "c2", "steady")
            },
            **{name: getattr(case.model.prior, name) for name in ("sd", "length_t", "length_x")},
            "ends": list(case.problem.ends),
            "degree": setup.basis.degree,
            "steps": list(setup.basis.steps),
            "variation": getattr(case.model.prior, "variation", None),
            "nt": case.solver.nt,
            "nx": case.solver.nx,
            "observations": len(residuals),
            "h_per_biot": case.h_per_biot,
        },
        "versions": versions(),
    }
    if forms.uncertainty_left is not None:
        summary["uninformed"] = uninformed_stretches(case, parameters, forms.uncertainty_left)
    doubts = tuple(doubt for run in runs if run.trained.learner.outcome for doubt in run.trained.learner.outcome.doubts)
    z = to_array(mcmc.get_samples()["z"])
    evidence = Evidence(
        case, settings, summary, records, white, z, grid_error, tuple(dict.fromkeys(doubts)), fields, forms.jump
    )
    summary["notes"], summary["warnings"] = case.notes + notes_for(evidence), warnings_for(evidence)
    points = {"t": ("observation", setup.t), "x": ("observation", setup.x)}
    groups = {
        "posterior": posterior_group(case, draws),
        "sample_stats": statistics_dataset(records),
        "observed_data": xr.Dataset({"y": ("observation", case.observations)}, points),
        "log_likelihood": draws_dataset({"y": log_likelihood.reshape(*records.shape, -1)}, DIMS),
        "predictions": fields,
        "constant_data": context_group(case, fitted, ess, r_hat),
    }
    if constant is not None:
        groups["posterior_constant"] = posterior_group(constant.case, draws_of(constant.case, constant.mcmc)[0])
    return BiotResult(_plain(summary), asdict(settings), groups)


def _mixing(every: Array, coefficients: int) -> tuple[Array, Array, float]:
    """The ESS and R-hat of Bi's coefficients, which come first, and the worst R-hat of all that varies."""
    counted = (np.ptp(every, axis=(0, 1)) > 0) | (np.arange(every.shape[2]) < coefficients)
    r_hat = r_hats(every[..., counted])
    return effective_sizes(every[..., :coefficients]), r_hat[:coefficients], r_hat.max()


def _answers(run: Sampled, forms: Forms, settings: Settings) -> dict[str, Any]:
    is_constant = run.case.solver.setup.basis.size == 1
    names = "h_effective", "conductivity", "heat_rate"
    drawn = answer_draws(run.case, settings.body, draws_of(run.case, run.mcmc)[1]) if run.case.h_per_biot else {}
    answers = {name: figures_of(drawn[name]) if drawn else None for name in names}
    return {
        **answers,
        "form": "constant" if is_constant else "field",
        "log_odds_of_field": forms.log_odds,
        "uninformed": [],
    }


def _plain(node: Any) -> Any:
    """Make ``node`` fit for JSON, which has no NaN."""
    if isinstance(node, dict):
        return {key: _plain(value) for key, value in node.items()}
    if isinstance(node, float | np.floating):
        return float(node) if np.isfinite(node) else None
    return node


def _lag_one(residuals: Array, x: Array) -> float:
    """The correlation of each residual with the same sensor's next one, pooled over sensors."""
    order = np.argsort(x, kind="stable")
    residuals, same_sensor = residuals[order], np.diff(x[order]) == 0
    return float((residuals[1:] * residuals[:-1])[same_sensor].sum() / (residuals**2).sum())
