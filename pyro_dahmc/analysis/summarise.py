"""From finished chains to a :class:`BiotResult`."""

from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pyro_dahmc.analysis.case import Case
from pyro_dahmc.analysis.checks import Evidence, warnings_for
from pyro_dahmc.analysis.grid_choice import GridError
from pyro_dahmc.analysis.result import BiotResult
from pyro_dahmc.analysis.sampling import Trained
from pyro_dahmc.analysis.settings import Settings
from pyro_dahmc.kernels.batched import BatchedMCMC
from pyro_dahmc.kernels.export import chain_records, draws_dataset, effective_sizes, r_hats, statistics_dataset
from pyro_dahmc.kernels.pyro_private import chain_diagnostics
from pyro_dahmc.sampler.statistics import acceptance_rates
from pyro_dahmc.solvers.forward import predict
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor

FORMAT_VERSION = 1
_FIELD_GRID = 61, 41
_SHOWN_ROWS = 3000
_STATISTICS = ["mean", "sd", "lower", "upper"]


def spread_evenly(draws: Array, count: int) -> Array:
    return draws[np.linspace(0, len(draws) - 1, min(len(draws), count)).round().astype(int)]


def describe(draws: Array) -> Array:
    """Mean, sd and the 95% interval, over the first axis."""
    return np.stack([draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=0)])


def surrogate_error(case: Case, surrogate: Any, parameters: Array) -> float:
    """The mean absolute error against the exact solver."""
    errors = [np.abs(predict(surrogate, row[None]) - exact) for row, exact in _with_solves(case, parameters)]
    return float(np.mean(errors))


def _with_solves(case: Case, parameters: Array) -> Any:
    chosen = spread_evenly(parameters, 256)
    return zip(chosen, case.solver.predict(chosen), strict=True)


def draws_of(case: Case, mcmc: BatchedMCMC) -> tuple[dict[str, Array], Array]:
    """The named draws ``(chain, draw, ...)``, and the forward map's parameters ``(chain * draw, P)``."""
    samples = {name: to_array(value) for name, value in mcmc.get_samples(group_by_chain=True).items()}
    named = {name: to_array(value) for name, value in case.model.unwhiten(to_tensor(samples["z"])).items()}
    parameters = np.concatenate(list(named.values()), axis=-1)
    return named | {"sigma": samples["sigma"]}, parameters.reshape(-1, parameters.shape[-1])


def summarise(case: Case, trained: Trained, mcmc: BatchedMCMC, settings: Settings, grid_error: GridError) -> BiotResult:
    draws, parameters = draws_of(case, mcmc)
    records, setup = chain_records(mcmc), case.solver.setup
    log_likelihood, fitted = _exact_fit(case, parameters, draws["sigma"].ravel())
    residuals = case.observations - fitted
    ess, r_hat = effective_sizes(draws["alpha"]), r_hats(np.dstack(list(draws.values())))
    first, second = acceptance_rates(records)
    average = describe(parameters[:, : setup.basis.size] @ setup.basis.averages())
    refining = trained.refinement.seconds if trained.refinement else 0.0
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "exact": settings.sampler.exact,
        "sampler": settings.sampler.name,
        "surrogate": settings.surrogate.name,
        "draws": {"chains": len(records), "each": records.shape[1]},
        "seconds": {
            "training": trained.seconds + refining,
            "warmup": mcmc.seconds["warmup"] - refining,
            "sampling": mcmc.seconds["sampling"],
        },
        "ess": {"mean": ess.mean(), "min": ess.min()},
        "r_hat_max": r_hat.max(),
        "acceptance": {"first": first, "second": second},
        "divergences": int(records["diverging"].sum()),
        "exact_solves": sum(chain.get("exact solves", 0) for chain in chain_diagnostics(mcmc)),
        "surrogate_error": surrogate_error(case, trained.learner.surrogate, parameters),
        "biot_mean": dict(zip(_STATISTICS, average, strict=True)),
        "h_mean": case.h_per_biot and dict(zip(_STATISTICS, case.h_per_biot * average, strict=True)),
        "sigma": dict(zip(_STATISTICS, describe(draws["sigma"].ravel()), strict=True)),
        "residuals": {"sd": residuals.std(), "lag1": _lag_one(residuals, setup.x)},
        "problem": {
            **{name: getattr(case.problem, name) for name in ("duration", "inner", "outer", "c0", "c1", "c2")},
            **{name: getattr(case.model.prior, name) for name in ("sd", "length_t", "length_x")},
            "degree": setup.basis.degree,
            "nt": case.solver.nt,
            "nx": case.solver.nx,
            "observations": len(residuals),
            "h_per_biot": case.h_per_biot,
        },
        "notes": case.notes,
        "versions": {name: version(name) for name in ("pyro_dahmc", "torch", "pyro-ppl", "numpy", "numba", "arviz")},
    }
    z = to_array(mcmc.get_samples()["z"])
    summary["warnings"] = warnings_for(Evidence(case, settings, summary, records, residuals, z, grid_error))
    points = {"t": ("observation", setup.t), "x": ("observation", setup.x)}
    dims = {"alpha": "coefficient", "offset": "sensor", "gain": "sensor", "y": "observation"}
    posterior = draws_dataset(draws, dims)
    groups = {
        "posterior": posterior.assign_coords(sensor=setup.sensors) if setup.calibrated else posterior,
        "sample_stats": statistics_dataset(records),
        "observed_data": xr.Dataset({"y": ("observation", case.observations)}, points),
        "log_likelihood": draws_dataset({"y": log_likelihood.reshape(*records.shape, -1)}, dims),
        "predictions": _fields(case, parameters),
        "constant_data": _context(case, fitted, ess, r_hat[: len(ess)]),
    }
    return BiotResult(_plain(summary), asdict(settings), groups)


def _plain(node: Any) -> Any:
    """Make ``node`` fit for JSON, which has no NaN."""
    if isinstance(node, dict):
        return {key: _plain(value) for key, value in node.items()}
    if isinstance(node, float | np.floating):
        return float(node) if np.isfinite(node) else None
    return node


def _exact_fit(case: Case, parameters: Array, sigma: Array) -> tuple[Array, Array]:
    """Each draw's exact log likelihood by observation, and the mean prediction, solved block by block."""
    log_likelihood, total = np.empty((len(sigma), len(case.observations)), np.float32), np.zeros(len(case.observations))
    for start in range(0, len(sigma), 256):
        block = slice(start, start + 256)
        predictions = case.solver.predict(parameters[block])
        log_likelihood[block] = to_array(case.model.log_likelihood(to_tensor(predictions), to_tensor(sigma[block])))
        total += predictions.sum(0)
    return log_likelihood, total / len(sigma)


def _lag_one(residuals: Array, x: Array) -> float:
    """The correlation of each residual with the same sensor's next one, pooled over sensors."""
    order = np.argsort(x, kind="stable")
    residuals, same_sensor = residuals[order], np.diff(x[order]) == 0
    return float((residuals[1:] * residuals[:-1])[same_sensor].sum() / (residuals**2).sum())


def _fields(case: Case, parameters: Array) -> xr.Dataset:
    basis, (t, x) = case.solver.setup.basis, case.problem.axes(*_FIELD_GRID)
    terms = basis.at(t[:, None], x)
    alpha = parameters[:, : basis.size]
    fields = {"biot": np.stack([describe(alpha @ row.T) for row in terms], axis=1)}
    if case.h_per_biot:
        some = spread_evenly(parameters, 2000)
        excess = case.solver.temperatures(some, t[:, None], x).reshape(len(some), *_FIELD_GRID)
        fields["h"] = case.h_per_biot * fields["biot"]
        fields["heat_flux"] = case.h_per_biot * describe(np.tensordot(some[:, : basis.size], terms, (1, 2)) * excess)
    variables = {name: (("statistic", "t", "x"), values) for name, values in fields.items()}
    prior_sd = np.linalg.norm(terms @ case.model.prior.root, axis=-1)
    dataset = xr.Dataset(variables, {"statistic": _STATISTICS, "t": t, "x": x})
    if case.truth:
        dataset = dataset.assign_coords(truth=(("t", "x"), case.truth(t[:, None], x)))
    return dataset.assign_coords(prior_sd=(("t", "x"), prior_sd))


def _context(case: Case, fitted: Array, ess: Array, r_hat: Array) -> xr.Dataset:
    """The rest of what the report draws."""
    measured, conditions = case.measurements, case.conditions
    rows = spread_evenly(np.arange(len(measured.times)), _SHOWN_ROWS)
    t, x = case.problem.axes(601, 101)
    excess = measured.values[rows] - conditions.ambient(measured.times[rows])[:, None]
    variables = {
        "fitted": ("observation", fitted),
        "readings": (("row", "sensor"), excess),
        "left": ("curve_t", conditions.left(t)),
        "right": ("curve_t", conditions.right(t)),
        "ambient": ("curve_t", conditions.ambient(t)),
        "initial": ("curve_x", conditions.initial(x)),
        "ess": ("coefficient", ess),
        "r_hat": ("coefficient", r_hat),
    }
    coordinates = {"time": ("row", measured.times[rows]), "sensor": measured.positions, "curve_t": t, "curve_x": x}
    return xr.Dataset(variables, coordinates)
