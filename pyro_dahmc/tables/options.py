"""The options of the reader."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from pyro_dahmc.errors import require, require_choice, require_positive


@dataclass
class FileOptions:
    """How to find the cells in a file."""

    missing: list[float]
    encoding: str | None
    separator: str | None
    decimal: str | None
    skip_rows: int
    sheet: Any
    #: Whether a first line of 0, 1, 2 and so on names the columns. In a program's output it is a row like any other.
    numbered_header: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("data.decimal", self.decimal, (None, "point", "comma"))
        require(self.skip_rows >= 0, "data.skip_rows must not be negative.")


@dataclass
class TableOptions(FileOptions):
    """How to read a table. The messages call them by their names as settings."""

    time_column: Any
    columns: list[Any] | None
    positions: list[float] | None
    ambient: float
    ambient_column: Any
    interval: float | None
    time_unit: str | None
    day_first: bool | None
    position_column: Any
    value_column: Any
    temperature_unit: str | None
    steady: bool | None
    #: Whether times keep their own origin, so that several files can be laid side by side.
    absolute: ClassVar[bool] = False
    numbered_header: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("data.", self, "interval")
        require_choice("data.time_unit", self.time_unit, (None, "ns", "us", "ms", "s", "min", "h", "day"))
        require_choice("data.temperature_unit", self.temperature_unit, (None, "C", "K", "F"))
        require(math.isfinite(self.ambient), "data.ambient must be finite.")
        require(self.ambient == 0 or self.ambient_column is None, "Give data.ambient or data.ambient_column, not both.")
        require(all(map(math.isfinite, self.positions or ())), "data.positions must be finite.")
