"""A spec as an ordinary Pyro model and its solver."""

from functools import partial
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
from torch import Tensor

from pyro_dahmc.calibration.outputs import OutputReader, for_rows
from pyro_dahmc.calibration.spec import NOISE_SITE, Data, Spec
from pyro_dahmc.errors import require
from pyro_dahmc.solvers.program import Program
from pyro_dahmc.support.archive import digest
from pyro_dahmc.support.tensors import to_tensor
from pyro_dahmc.tables.number_columns import RepeatedFile

DATA_SITE = "the data"  # no parameter can have this name


class SpecModel:
    def __init__(self, spec: Spec, data: Data, failures: Path) -> None:
        self.spec, self.sd = spec, data.sd if hasattr(data.sd, "log_prob") else to_tensor(data.sd)
        name, section = Path(str(spec.values["program.output.file"])), "program.output"
        require(not name.is_absolute(), "program.output.file must lie in the folder in which the program runs.")
        file = RepeatedFile(spec.columns(section), spec.file_options(section))
        read = OutputReader(str(name), file, data.coordinate, data.seen)
        self.program = Program(spec.values["program.command"], spec.path("program.template"), read, failures=failures)
        self.program.check([*spec.priors, *spec.constants])
        # A program may append to its output, so an old one is not even copied.
        self.program.template.others = [other for other in self.program.template.others if other != name]
        self.rows = digest([data.seen, data.coordinate])

    @property
    def solver(self) -> Any:
        return partial(for_rows, self.program)

    def __call__(self, solver: Any, observed: Tensor) -> None:
        values = {name: pyro.sample(name, prior) for name, prior in self.spec.priors.items()}
        sd = self.sd if isinstance(self.sd, Tensor) else pyro.sample(NOISE_SITE, self.sd)
        predicted = solver(self.rows, **values, **self.spec.constants)
        pyro.sample(DATA_SITE, dist.Normal(predicted, sd).to_event(1), obs=observed)
