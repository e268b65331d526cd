"""Exact Bayesian inversion for slow solvers: surrogate-driven HMC with delayed acceptance, for Pyro.

The names in ``__all__`` are the public interface. Everything in the subpackages is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyro_dahmc.errors import InputError, SolverFailure, SolverUnavailable, SurrogateWarning

if TYPE_CHECKING:
    from pyro_dahmc.analysis import infer_biot
    from pyro_dahmc.biot.model import BiotModel
    from pyro_dahmc.biot.prior import BiotPrior
    from pyro_dahmc.biot.problem import FinProblem
    from pyro_dahmc.biot.result import BiotResult
    from pyro_dahmc.biot.solver import FinSolver
    from pyro_dahmc.biot.surrogate_files import load_surrogate, save_surrogate
    from pyro_dahmc.infer.batched import BatchedMCMC
    from pyro_dahmc.infer.checkpoint import Checkpoint
    from pyro_dahmc.infer.export import to_arviz
    from pyro_dahmc.infer.forward import BlackBox
    from pyro_dahmc.infer.kernels import (
        MALA,
        DelayedAcceptanceHMC,
        DelayedAcceptanceMALA,
        DelayedAcceptanceNUTS,
        DelayedAcceptanceRandomWalk,
        JitteredHMC,
        RandomWalk,
    )
    from pyro_dahmc.infer.umbridge import UMBridge
    from pyro_dahmc.io.results import load_result
    from pyro_dahmc.report.page import write_report
    from pyro_dahmc.surrogates.builder import adaptive_kernel

# Imported on first use: someone who wants a kernel should not wait for numba, pandas and matplotlib.
_HOMES = {
    "MALA": "infer.kernels",
    "BatchedMCMC": "infer.batched",
    "BiotModel": "biot.model",
    "BiotPrior": "biot.prior",
    "BiotResult": "biot.result",
    "BlackBox": "infer.forward",
    "Checkpoint": "infer.checkpoint",
    "DelayedAcceptanceHMC": "infer.kernels",
    "DelayedAcceptanceMALA": "infer.kernels",
    "DelayedAcceptanceNUTS": "infer.kernels",
    "DelayedAcceptanceRandomWalk": "infer.kernels",
    "FinProblem": "biot.problem",
    "FinSolver": "biot.solver",
    "JitteredHMC": "infer.kernels",
    "RandomWalk": "infer.kernels",
    "UMBridge": "infer.umbridge",
    "adaptive_kernel": "surrogates.builder",
    "infer_biot": "analysis",
    "load_result": "io.results",
    "load_surrogate": "biot.surrogate_files",
    "save_surrogate": "biot.surrogate_files",
    "to_arviz": "infer.export",
    "write_report": "report.page",
}

__all__ = [
    "MALA",
    "BatchedMCMC",
    "BiotModel",
    "BiotPrior",
    "BiotResult",
    "BlackBox",
    "Checkpoint",
    "DelayedAcceptanceHMC",
    "DelayedAcceptanceMALA",
    "DelayedAcceptanceNUTS",
    "DelayedAcceptanceRandomWalk",
    "FinProblem",
    "FinSolver",
    "InputError",
    "JitteredHMC",
    "RandomWalk",
    "SolverFailure",
    "SolverUnavailable",
    "SurrogateWarning",
    "UMBridge",
    "adaptive_kernel",
    "infer_biot",
    "load_result",
    "load_surrogate",
    "save_surrogate",
    "to_arviz",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pyro_dahmc' has no attribute '{name}'")
    return getattr(import_module(f"pyro_dahmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
