"""Other packages on the small problems. Each returns draws, their weights if any, and an effective sample size."""

import math

import numpy as np
from torch.distributions import biject_to

from pyro_dahmc.kernels.export import effective_sizes
from pyro_dahmc.studies.benchmark.shapes import Shape
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.support.tensors import to_array, to_tensor


class Counted:
    """A problem's densities, counting solves. Peers work on the prior's quantiles or its unconstrained scale."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.solves = shape, 0
        self.transform = biject_to(shape.prior.support)
        self.prior_draws = to_array(self.transform.inv(shape.prior.sample((2000,))))

    def log_likelihood(self, point: Array) -> float:
        self.solves += 1
        return float(np.nan_to_num(self.shape.log_likelihood(point[None])[0], nan=-1e100, neginf=-1e100))

    def constrained(self, positions: Array) -> Array:
        return to_array(self.transform(to_tensor(positions)))

    def log_density(self, position: Array) -> float:
        position = np.ravel(position)
        point = self.constrained(position)
        jacobian = float(self.transform.log_abs_det_jacobian(to_tensor(position), to_tensor(point)).sum())
        return self.log_likelihood(point) + float(self.shape.log_prior(point)) + jacobian


def pyvbmc(problem: Counted, draws: int) -> tuple[Array, Array | None, float]:
    from pyvbmc import VBMC

    low, centre, high = np.quantile(problem.prior_draws, [0.16, 0.5, 0.84], axis=0)[:, None]
    fit = VBMC(
        problem.log_density, centre, low - np.inf, high + np.inf, low, high, options={"display": "off"}
    ).optimize()[0]
    return problem.constrained(fit.sample(draws)[0]), None, math.nan


def nautilus(problem: Counted, draws: int) -> tuple[Array, Array | None, float]:
    from nautilus import Sampler

    def from_quantiles(shares: Array) -> Array:
        return to_array(problem.shape.prior.icdf(to_tensor(shares)))

    sampler = Sampler(
        from_quantiles,
        problem.log_likelihood,
        len(problem.shape.box),
        n_live=400,
        n_networks=1,
        seed=np.random.randint(2**31),
    )
    sampler.run(n_eff=draws // 4)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), float(sampler.n_eff)


def emcee(problem: Counted, draws: int) -> tuple[Array, Array | None, float]:
    from emcee import EnsembleSampler

    sampler = EnsembleSampler(16, len(problem.shape.box), problem.log_density)
    sampler.run_mcmc(problem.prior_draws[:16], draws // 3)
    chains = problem.constrained(sampler.get_chain(discard=draws // 12).swapaxes(0, 1))
    return chains.reshape(-1, chains.shape[-1]), None, float(effective_sizes(chains).min())


PEERS = {"pyvbmc": pyvbmc, "nautilus": nautilus, "emcee": emcee}
