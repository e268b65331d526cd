"""Exact Bayesian inversion for slow solvers: surrogate-driven HMC with delayed acceptance, for Pyro.

The names in ``__all__`` are the public interface. Everything in the subpackages is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyro_dahmc._version import __version__ as __version__
from pyro_dahmc.errors import InputError, SolverFailure, SolverUnavailable, SurrogateWarning

if TYPE_CHECKING:
    from pyro_dahmc.analysis.result import BiotResult
    from pyro_dahmc.analysis.result_files import load_result
    from pyro_dahmc.analysis.surrogate_files import load_surrogate, save_surrogate
    from pyro_dahmc.fin.biot_model import BiotModel
    from pyro_dahmc.fin.prior import BiotPrior
    from pyro_dahmc.fin.problem import FinProblem
    from pyro_dahmc.fin.solver import FinSolver
    from pyro_dahmc.kernels.batched import BatchedMCMC
    from pyro_dahmc.kernels.catalogue import (
        MALA,
        DelayedAcceptanceHMC,
        DelayedAcceptanceMALA,
        DelayedAcceptanceNUTS,
        DelayedAcceptanceRandomWalk,
        JitteredHMC,
        RandomWalk,
    )
    from pyro_dahmc.kernels.evidence import log_evidence
    from pyro_dahmc.kernels.export import to_arviz
    from pyro_dahmc.main_job import infer_biot
    from pyro_dahmc.report.page import write_report
    from pyro_dahmc.solvers.black_box import BlackBox
    from pyro_dahmc.solvers.program import Program
    from pyro_dahmc.solvers.umbridge import UMBridge
    from pyro_dahmc.support.checkpoint import Checkpoint
    from pyro_dahmc.training.adaptive_kernel import adaptive_kernel

# Imported on first use: someone who wants a kernel should not wait for numba, pandas and matplotlib.
_HOMES = {
    "MALA": "kernels.catalogue",
    "BatchedMCMC": "kernels.batched",
    "BiotModel": "fin.biot_model",
    "BiotPrior": "fin.prior",
    "BiotResult": "analysis.result",
    "BlackBox": "solvers.black_box",
    "Checkpoint": "support.checkpoint",
    "DelayedAcceptanceHMC": "kernels.catalogue",
    "DelayedAcceptanceMALA": "kernels.catalogue",
    "DelayedAcceptanceNUTS": "kernels.catalogue",
    "DelayedAcceptanceRandomWalk": "kernels.catalogue",
    "FinProblem": "fin.problem",
    "FinSolver": "fin.solver",
    "JitteredHMC": "kernels.catalogue",
    "Program": "solvers.program",
    "RandomWalk": "kernels.catalogue",
    "UMBridge": "solvers.umbridge",
    "adaptive_kernel": "training.adaptive_kernel",
    "infer_biot": "main_job",
    "load_result": "analysis.result_files",
    "load_surrogate": "analysis.surrogate_files",
    "log_evidence": "kernels.evidence",
    "save_surrogate": "analysis.surrogate_files",
    "to_arviz": "kernels.export",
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
    "Program",
    "RandomWalk",
    "SolverFailure",
    "SolverUnavailable",
    "SurrogateWarning",
    "UMBridge",
    "adaptive_kernel",
    "infer_biot",
    "load_result",
    "load_surrogate",
    "log_evidence",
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
