"""A table of position and temperature, with no time."""

import re

import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import Column, listing, pick
from pyro_dahmc.tables.options import TableOptions
from pyro_dahmc.tables.sensors import readings_of
from pyro_dahmc.tables.time_column import is_counter, looks_like_time
from pyro_dahmc.tables.units import is_other_quantity, spelled_unit

_POSITION = re.compile(r"(x|r|z|pos|position|radius|location|distance|length|abstand)(?![^\W_])", re.IGNORECASE)
_LENGTH_UNIT = re.compile(r"(?<![a-z])(mm|cm|m|in|inch|inches)\W*$", re.IGNORECASE)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "inch": 0.0254, "inches": 0.0254}


def steady_columns(columns: list[Column], settings: TableOptions) -> tuple[Column, Column] | None:
    """The columns of positions and of temperatures, if the header or ``steady`` says that the table is such a one."""
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    timed = (
        settings.interval
        or settings.time_column is not None
        or any(looks_like_time(c) and not spelled_unit(c.label) for c in columns)
    )
    named = [column for column in numeric if _POSITION.match(column.name) and not re.search(r"\d", column.name)]
    if (
        settings.steady is False
        or timed
        or not (len(named) == 1 or (settings.steady and (len(numeric) == 2 or settings.position_column is not None)))
    ):
        return None
    position = (
        (named or numeric)[0]
        if settings.position_column is None
        else pick(columns, settings.position_column, "data.position_column")
    )
    if settings.value_column is not None:
        return position, pick(columns, settings.value_column, "data.value_column")
    values = [
        column
        for column in numeric
        if column is not position and not is_counter(column) and not is_other_quantity(column.label)
    ]
    require(
        len(values) == 1,
        f"The steady temperatures could be in any of the columns {listing(values)}. Set data.value_column.",
    )
    return position, values[0]


def steady_readings(position: Column, value: Column, settings: TableOptions, notes: list[str]) -> tuple[Array, Array]:
    """Ascending positions, and the mean of the readings at each."""
    unit = _LENGTH_UNIT.search(position.label)
    places = position.values.dropna() * (_METRES[unit[1].lower()] if unit else 1.0)
    readings = pd.Series(readings_of([value], places.index, settings, notes)[:, 0], places.round(12).to_numpy())
    means = readings.dropna().groupby(level=0).mean()
    notes.append(
        f"The table was read as steady: positions in column {position}, temperatures in column {value} (data.steady)."
    )
    return means.index.to_numpy(), means.to_numpy()
