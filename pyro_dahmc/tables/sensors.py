"""Which columns are sensors, where they sit, and which of their cells are readings."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import Column, listing, pick
from pyro_dahmc.tables.options import TableOptions

_NOT_A_SENSOR = re.compile(r"alarm|status|flag|comment|marker|event", re.IGNORECASE)
_NUMBER = r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)"
_POSITION_IN_NAME = re.compile(
    rf"^'?{_NUMBER}(?:\s*[(\[][°º]?[CK][)\]])?$|(?:(?<![a-z])[xr]\s*=|@)\s*{_NUMBER}(?![\d.,]*\s*[mc]?m\b)"
    rf"|(?<![\d.,]){_NUMBER}\s*([mc]?m)(?![a-z])",
    re.IGNORECASE,
)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
# What loggers write for an open circuit. Each counts only if it is far from the sensor's other readings.
_OPEN_CIRCUIT = [
    sign * level
    for sign in (-1, 1)
    for level in (999, 999.9, 999.99, 6999, 7999, 8888, 9999, 9999.9, 99999, 999999, 32767, 32768, 3276.7, 3276.8)
]


def choose_sensors(
    columns: list[Column], others: list[Column], taken: set[int], settings: TableOptions, notes: list[str]
) -> list[Column]:
    if settings.columns is not None:
        sensors = [pick(columns, key, "data.columns") for key in settings.columns]
        indices = [sensor.index for sensor in sensors]
        require(sensors and len(set(indices)) == len(indices), "data.columns must name each sensor once.")
        require(not taken & set(indices), "data.columns includes the column of the time or of the ambient.")
        return sensors
    numeric = [column for column in others if column.kind is Kind.NUMBER and not _NOT_A_SENSOR.search(column.name)]
    placed = [column for column in others if _position_in(column.name) is not None]
    varying = [column for column in numeric if column.values.nunique() > 1]
    choices = [placed if len(placed) > len(numeric) / 2 else numeric, numeric, varying]
    sensors = (
        next((choice for choice in choices if len(choice) == len(settings.positions or ())), choices[0]) or choices[0]
    )
    require(sensors, f"None of the columns {listing(columns)} holds readings. Name them with data.columns.")
    chosen = {sensor.index for sensor in sensors}
    unused = [
        c
        for c in columns
        if c.index not in chosen | taken and (c.name or c.kind is not Kind.EMPTY) and c.kind is not Kind.STAMP
    ]
    if unused:
        notes.append(f"The columns {listing(unused)} were not taken as sensors (data.columns).")
    return sensors


def _position_in(name: str) -> float | None:
    """A bare number, ``x=0.3``, or a length with its unit, which becomes metres. ``TC 3`` is no position."""
    found = _POSITION_IN_NAME.search(name)
    if found is None:
        return None
    number = float((found[1] or found[2] or found[3]).replace(",", "."))
    return float(f"{number * _METRES[(found[4] or 'm').lower()]:.12g}")


def positions_of(sensors: list[Column], settings: TableOptions) -> Array | None:
    if settings.positions is not None:
        require(
            len(settings.positions) == len(sensors),
            f"data.positions has {len(settings.positions)} entries for the {len(sensors)} columns {listing(sensors)}. "
            "Give one for each, or choose the sensors with data.columns.",
        )
    found: Sequence[float | None] = settings.positions or [_position_in(sensor.name) for sensor in sensors]
    if None in found:
        return None
    repeats = len(set(found)) < len(found)
    require(
        not (repeats and settings.positions),
        "data.positions gives two sensors one position. Leave one out of data.columns.",
    )
    return None if repeats else np.array(found, float)


def readings_of(columns: list[Column], lines: pd.Index, settings: TableOptions, notes: list[str]) -> Array:
    """``(line, column)``, with NaN for whatever is no reading. Columns with the same faults share one note."""
    values, faults = zip(*(_readings(column, lines, settings) for column in columns), strict=True)
    for fault in filter(None, dict.fromkeys(faults)):
        affected = [column for column, own in zip(columns, faults, strict=True) if own == fault]
        subject = "Column" if len(affected) == 1 else "Each of the columns"
        notes.append(f"{subject} {listing(affected)} has {fault}; they count as missing.")
    return np.column_stack(values)


def _readings(column: Column, lines: pd.Index, settings: TableOptions) -> tuple[Array, str]:
    require(column.kind in (Kind.NUMBER, Kind.EMPTY), f"Column {column} holds no numbers. Check data.columns.")
    values = column.values.reindex(lines).to_numpy(copy=True)
    empty = np.isnan(values)
    coded = np.isin(values, _OPEN_CIRCUIT)
    ordinary = values[~coded & (np.abs(values) < 1e30)]
    low, high = (ordinary.min() - 50, ordinary.max() + 50) if ordinary.size else (0, 0)
    faulty = (np.abs(values) >= 1e30) | (coded & ((values < low) | (values > high))) | np.isin(values, settings.missing)
    details = []
    if faulty.any():
        details.append(f"{faulty.sum()} open-circuit values such as {values[faulty][0]:g}")
    words = column.words[column.words.index.isin(lines)]
    if len(words):
        details.append(f"{len(words)} cells of text such as '{words.iloc[0][:30]}' on line {words.index[0]}")
    if empty.sum() > len(words):
        details.append(f"{empty.sum() - len(words)} empty or NaN cells")
    values[faulty] = np.nan
    return values, " and ".join(details)
