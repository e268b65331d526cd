"""The main job, from a table of temperatures to a result and its files."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from pyro_dahmc.biot.case import Case, build_case, check_size
from pyro_dahmc.biot.grid_choice import choose_grid
from pyro_dahmc.biot.learners import make_learner
from pyro_dahmc.biot.result import BiotResult
from pyro_dahmc.biot.sampling import make_mcmc, run_seeded, train_surrogate
from pyro_dahmc.biot.settings import DataSettings, ProblemSettings, Settings
from pyro_dahmc.biot.simulate import Simulation, simulate_disc, simulate_rig
from pyro_dahmc.biot.summarise import summarise
from pyro_dahmc.biot.surrogate_files import save_surrogate
from pyro_dahmc.errors import SurrogateWarning, require
from pyro_dahmc.infer.archive import digest
from pyro_dahmc.infer.checkpoint import Checkpoint
from pyro_dahmc.infer.threads import own_threads
from pyro_dahmc.io.configuration import flatten, make_settings
from pyro_dahmc.io.results import RESULT_FILES, write_result, write_table
from pyro_dahmc.io.table import Table, read_table
from pyro_dahmc.surrogates.training import Trainer

_LEAST_DRAWS = 8  # fewer cannot be summarised
_FREE_ON_RESUME = ("resume", "progress", "threads", "rig", "data.path")


def infer_biot(data: Any = None, *, output_dir: str | Path | None = None, **settings: Any) -> BiotResult:
    """Infer Bi(t, x), and h(t, x) if the body is described: the command ``pyro-dahmc``, in Python.

    :param data: a path, a DataFrame or a 2-D array, with the time and a column for each sensor.
        By default the paper's disc is simulated.
    :param output_dir: where to write the files and the report; by default nothing is written.
    :param settings: the command's settings, with sections as dictionaries: ``prior={"sd": 5}``,
        ``rig="rig.yaml"``, ``surrogate="coarse"``. Those of the section ``data`` are plain keywords:
        ``positions=[...]``, ``every=10``.
    """
    sections = {key: settings.pop(key) for key in list(settings) if key in DataSettings.__annotations__}
    sections |= {"path": data} if isinstance(data, str | Path) else {}
    folder = None if output_dir is None else Path(output_dir)
    return analyse(make_settings({**settings, "data": sections}), folder, None if "path" in sections else data)


def load_table(settings: Settings, source: Any = None, require_time: bool = True) -> tuple[Table, Simulation | None]:
    source = settings.data.path if source is None else source
    if source is not None:
        return read_table(source, settings.data, require_time), None
    data = settings.data
    of_a_file = settings.body.shape or data.positions or data.columns or data.ambient or data.ambient_column is not None
    require(not of_a_file, "The settings describe a rig or a file, but no file is named. Set data.path.")
    simulation = (simulate_disc if data.simulate == "disc" else simulate_rig)(settings.seed)
    return Table.of(simulation.measurements, ["The data are simulated, not measured."]), simulation


def load_case(settings: Settings, table: Table, simulation: Simulation | None) -> Case:
    if simulation is not None and settings.problem.c0 is None:
        given = settings.problem
        settings = replace(settings, problem=ProblemSettings(simulation.problem.c0, given.c1, given.c2))
    measurements, notes = table.measurements(settings.data)
    case = build_case(measurements, settings)
    return replace(case, notes=[*notes, *case.notes], truth=simulation.truth if simulation else None)


def refuse_overwrite(
    folder: Path, remedy: str = "Choose another output_dir.", names: tuple[str, ...] = RESULT_FILES
) -> None:
    earlier = [name for name in names if (folder / name).exists()]
    require(not earlier, f"{folder} already holds a result ({', '.join(earlier)}). {remedy}")


def identity_of(settings: Settings) -> dict[str, Any]:
    """The settings that may not change when a run resumes."""
    return {key: value for key, value in flatten(asdict(settings)).items() if key not in _FREE_ON_RESUME}


def _open_checkpoint(folder: Path | None, settings: Settings) -> Checkpoint:
    if folder is None:
        require(not settings.resume, "resume needs the output_dir of the run to carry on with.")
        return Checkpoint(None)
    if not settings.resume:
        refuse_overwrite(folder, "Choose another output_dir, or set resume=true if that run is unfinished.")
    checkpoint = Checkpoint(folder / "checkpoint", settings.resume)
    if not checkpoint.has("settings"):
        refuse_overwrite(folder, "It has no checkpoint to resume from: choose another output_dir.")
    return checkpoint


def analyse(settings: Settings, folder: Path | None, source: Any = None) -> BiotResult:
    """If sampling is interrupted, what was drawn is written before the interruption is passed on."""
    checkpoint = _open_checkpoint(folder, settings)
    with own_threads(settings.threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # the result's own warnings say it
        table, simulation = load_table(settings, source)
        case = load_case(settings, table, simulation)
        check_size(case, settings.mcmc)
        case, grid_error = choose_grid(case, settings.solver)
        trainer = Trainer(settings.seed, checkpoint, settings.progress)
        learner = make_learner(case, settings.surrogate, trainer, torch.device(settings.device))
        checkpoint.claim("settings", {"the data": digest(vars(case.measurements)), **identity_of(settings)})
        if folder is not None:
            write_table(folder, table)
        trained = train_surrogate(case, learner, checkpoint)
        mcmc = make_mcmc(case, trained, settings, checkpoint)
        interruption = None
        try:
            run_seeded(mcmc, settings.seed)
        except KeyboardInterrupt as caught:
            if mcmc._samples is None or mcmc._samples["z"].shape[1] < _LEAST_DRAWS:
                raise
            interruption = caught
        result = summarise(case, trained, mcmc, settings, grid_error)
        if folder is not None:
            from pyro_dahmc.report.page import write_report

            save_surrogate(folder / "surrogate.safetensors", learner.surrogate, case.solver)
            write_result(folder, result)
            write_report(result, folder)
    if interruption:
        raise interruption
    return result
