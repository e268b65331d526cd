"""The main job, from a table of temperatures to a result and its files."""

import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pyro_dahmc.analysis.case import Case, check_size
from pyro_dahmc.analysis.case_choice import load_case
from pyro_dahmc.analysis.configuration import make_settings
from pyro_dahmc.analysis.forms import weigh_forms
from pyro_dahmc.analysis.grid_choice import choose_grid
from pyro_dahmc.analysis.learners import check_surrogate_files, make_learner
from pyro_dahmc.analysis.loading import load_table
from pyro_dahmc.analysis.result import BiotResult, lightened
from pyro_dahmc.analysis.result_files import write_result
from pyro_dahmc.analysis.resuming import claim_checkpoint, open_checkpoint
from pyro_dahmc.analysis.run_folder import inherited
from pyro_dahmc.analysis.sampling import make_mcmc, run_seeded, train_surrogate
from pyro_dahmc.analysis.settings import DataSettings, Settings
from pyro_dahmc.analysis.summarise import Sampled, summarise
from pyro_dahmc.analysis.surrogate_files import save_surrogate
from pyro_dahmc.errors import SurrogateWarning
from pyro_dahmc.kernels.export import effective_sizes
from pyro_dahmc.kernels.pyro_private import draws_made
from pyro_dahmc.support.checkpoint import Checkpoint
from pyro_dahmc.support.compiling import compiling_announced
from pyro_dahmc.support.forking import Helper
from pyro_dahmc.support.threads import own_threads
from pyro_dahmc.surrogates.trainer import Trainer
from pyro_dahmc.tables.table import is_paths
from pyro_dahmc.tables.writing import write_table

_LEAST_DRAWS = 8  # fewer cannot be summarised


def infer_biot(data: Any = None, *, output_dir: str | Path | None = None, **settings: Any) -> BiotResult:
    """Infer Bi(t, x), and h(t, x) if the body is described: the command ``pyro-dahmc``, in Python.

    :param data: a path, a DataFrame or a 2-D array, with the time and a column for each sensor; or a list of paths.
        By default the paper's disc is simulated.
    :param output_dir: where to write the files and the report; by default nothing is written.
    :param settings: the command's settings, with sections as dictionaries: ``prior={"sd": 5}``,
        ``rig="rig.yaml"``, ``surrogate="coarse"``. Those of the section ``data`` are plain keywords:
        ``positions=[...]``, ``every=10``.
    """
    sections = {key: settings.pop(key) for key in list(settings) if key in DataSettings.__dataclass_fields__}
    sections |= {"path": data} if isinstance(data, str | Path) or is_paths(data) else {}
    folder = None if output_dir is None else Path(output_dir)
    earlier = inherited(folder / "checkpoint") if folder and settings.get("resume") else {}
    source = None if "path" in sections else data
    return analyse(make_settings({**settings, "data": sections}, earlier), folder, source)


def analyse(settings: Settings, folder: Path | None, source: Any = None) -> BiotResult:
    """If sampling is interrupted, what was drawn is written before the interruption is passed on."""
    checkpoint = open_checkpoint(folder, settings)
    with (
        own_threads(settings.threads),
        compiling_announced(settings.progress),
        warnings.catch_warnings(),
        Helper(partial(_load_libraries, drawing=folder is not None)) as helper,
    ):
        warnings.simplefilter("ignore", SurrogateWarning)  # the result's own warnings say it
        table, simulation = load_table(settings, source)
        case = load_case(settings, table, simulation)
        check_size(case, settings.mcmc)
        check_surrogate_files(case, settings.surrogate)
        claim_checkpoint(checkpoint, case.measurements, settings)
        if folder is not None:
            write_table(folder, table)
        forms = weigh_forms(case, settings, checkpoint)
        case, grid_error = choose_grid(forms.field, settings.solver)
        forms, constant = forms.on_grid(case.solver.nt, case.solver.nx), None
        if forms.constant is not None:
            fewer = max(settings.surrogate.solves // 3, 16)  # it has a quarter of the parameters
            own = replace(settings, surrogate=replace(settings.surrogate, load=None, solves=fewer))
            constant, interruption = _sample(forms.constant, own, checkpoint.within("constant"))
            if interruption:
                raise interruption
        main, interruption = _sample(case, settings, checkpoint)
        result = summarise(main, constant, forms, settings, grid_error, helper)
        if folder is not None:
            report = helper.begin(partial(_write_report, lightened(result), folder))
            save_surrogate(folder / "surrogate.safetensors", main.trained.learner.surrogate, case.solver)
            write_result(folder, result)
            report()
    if interruption:
        raise interruption
    return result


def _load_libraries(drawing: bool) -> None:
    """These take a second to load, and only the helper needs them."""
    effective_sizes(np.arange(16.0).reshape(2, 8, 1))
    if drawing:
        from pyro_dahmc.report import page, style  # noqa: F401

        style.png_of(style.panels(1)[0])


def _write_report(result: BiotResult, folder: Path) -> None:
    from pyro_dahmc.report.page import write_report

    write_report(result, folder)


def _sample(case: Case, settings: Settings, checkpoint: Checkpoint) -> tuple[Sampled, KeyboardInterrupt | None]:
    trainer = Trainer(settings.seed, checkpoint, settings.progress)
    learner = make_learner(case, settings.surrogate, trainer, torch.device(settings.device), checkpoint)
    trained = train_surrogate(case, learner, checkpoint)
    mcmc = make_mcmc(case, trained, settings, checkpoint)
    try:
        run_seeded(mcmc, settings.seed)
    except KeyboardInterrupt as interruption:
        if draws_made(mcmc) < _LEAST_DRAWS:
            raise
        return Sampled(case, trained, mcmc), interruption
    return Sampled(case, trained, mcmc), None
