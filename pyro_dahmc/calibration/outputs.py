"""From a program's output file to its predictions of the data. Workers import this, so it needs no torch."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.number_columns import RepeatedFile

_ROUNDING = 1e-6  # of the coordinate's range, by which a program may stop short of the last reading


@dataclass(frozen=True)
class OutputReader:
    """With a ``coordinate`` the outputs are interpolated to it. Otherwise they match the data's rows, one for one."""

    name: str
    file: RepeatedFile
    coordinate: Array | None
    seen: Array

    def __call__(self, folder: Path) -> Array:
        require((folder / self.name).is_file(), f"it wrote no file {self.name} (program.output.file)")
        table = self.file.read(folder / self.name)
        if self.coordinate is None:
            require(
                len(table) == len(self.seen),
                f"{self.name} has {len(table)} values, but the data have {len(self.seen)} rows. Make them match, or "
                "name a coordinate column in both: data.coordinate and program.output.coordinate",
            )
            values = table[self.seen, 0]
        else:
            table = table[:: 1 if table[-1, 1] >= table[0, 1] else -1]
            values = self._interpolated(table[:, 0], table[:, 1], self.coordinate)
        require(np.isfinite(values).all(), f"{self.name} holds values that are no finite numbers")
        return values

    def _interpolated(self, values: Array, places: Array, wanted: Array) -> Array:
        require((np.diff(places) >= 0).all(), f"the coordinate in {self.name} must only rise or only fall")
        margin = _ROUNDING * np.ptp(places)
        require(
            places[0] - margin <= wanted.min() and wanted.max() <= places[-1] + margin,
            f"{self.name} covers {places[0]:g} to {places[-1]:g}, but the data reach from {wanted.min():g} to "
            f"{wanted.max():g}. Extend the program's range, and check the units",
        )
        return np.interp(wanted, places, values)


def for_rows(program: Callable[..., Array], rows: str, /, **values: Any) -> Array:
    """``rows`` tells a store which readings are predicted, so that other data are not taken for another solver."""
    return program(**values)
