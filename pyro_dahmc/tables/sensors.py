"""Which columns are sensors, where they sit, and which of their cells are readings."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyro_dahmc.errors import require
from pyro_dahmc.support.arrays import Array
from pyro_dahmc.tables.cells import Kind
from pyro_dahmc.tables.columns import Column, listing, pick
from pyro_dahmc.tables.options import TableOptions
from pyro_dahmc.tables.units import converted, is_other_quantity, names_a_temperature, spelled_unit, temperature_units

_NOT_A_SENSOR = re.compile(r"alarm|status|flag|comment|marker|event", re.IGNORECASE)
_NUMBER = r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)"
_POSITION_IN_NAME = re.compile(
    rf"^'?{_NUMBER}(?:\s*[(\[][°º]?[CKF][)\]])?$|(?:(?<![a-z])[xr]\s*=|@)\s*{_NUMBER}(?![\d.,]*\s*[mc]?m\b)"
    rf"|(?<![\d.,]){_NUMBER}\s*([mc]?m)(?![a-z])",
    re.IGNORECASE,
)
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
# What loggers write for an open circuit. Each counts only if it is far from the sensor's other readings.
_OPEN_CIRCUIT = [
    sign * level
    for sign in (-1, 1)
    for level in (999, 999.9, 999.99, 6999, 7999, 8888, 9999, 9999.9, 99999, 999999, 32767, 32768, 3276.7, 3276.8)
] + [-127, -196.6]  # a one-wire sensor that does not answer, in Celsius and in Fahrenheit
_POWER_ON = 85, 185  # what such a sensor gives before its first conversion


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
    every, thermal = numeric, [column for column in numeric if not is_other_quantity(column.label)]
    if len(thermal) >= 3 or (thermal and all(names_a_temperature(column.label) for column in thermal)):
        numeric = thermal
    placed = [column for column in others if _position_in(column.name) is not None]
    varying = [column for column in numeric if column.values.nunique() > 1]
    choices = [placed if len(placed) > len(numeric) / 2 else numeric, numeric, varying, thermal, every]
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
        notes.append(f"{subject} {listing(affected)} has {fault}; such readings count as missing.")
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
    if (restarts := _power_on_values(np.where(faulty, np.nan, values))).any():
        details.append(
            f"{_counted(restarts.sum(), 'lone value')} of {values[restarts][0]:g}, "
            "which a digital sensor gives at power-on"
        )
        values[restarts] = np.nan
    if faulty.any():
        details.append(f"{_counted(faulty.sum(), 'open-circuit value')} such as {values[faulty][0]:g}")
    words = column.words[column.words.index.isin(lines)]
    if len(words):
        details.append(
            f"{_counted(len(words), 'cell')} of text such as '{words.iloc[0][:30]}' on line {words.index[0]}"
        )
    if empty.sum() > len(words):
        details.append(_counted(empty.sum() - len(words), "empty or NaN cell"))
    values[faulty] = np.nan
    return values, " and ".join(details)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _power_on_values(values: Array) -> Array:
    """Those that the curve does not lead to: far from the nearest readings on both sides, for its pace there."""
    suspect = np.isin(values, _POWER_ON)
    sound = np.flatnonzero(~suspect & np.isfinite(values))
    if not suspect.any() or len(sound) < 4:
        return np.zeros(len(values), bool)
    rows = np.flatnonzero(suspect)
    after = np.searchsorted(sound, rows)
    near = values[sound[np.clip(after[:, None] + np.arange(-3, 3), 0, len(sound) - 1)]]
    before, following = near[:, 2], near[:, 3]
    allowance = 2 + 4 * np.abs(np.diff(near, axis=1)).max(1)
    suspect[rows] = np.minimum(np.abs(before - values[rows]), np.abs(following - values[rows])) > allowance
    return suspect


def in_one_unit(columns: list[Column], values: Array, count: int, given: str | None) -> tuple[Array, str | None]:
    """``values`` in the unit of the first ``count`` columns, the sensors, and that unit if it is known."""
    if given:
        return values, given
    labels = [column.label for column in columns]
    units = [*temperature_units(labels[:count]), *map(spelled_unit, labels[count:])]
    stated = Counter(filter(None, units[:count])) or Counter(filter(None, units))
    unit = stated.most_common(1)[0][0] if stated else columns[0].files_unit
    if unit is None:
        return values, None
    return np.column_stack(
        [converted(column, own or unit, unit) for column, own in zip(values.T, units, strict=True)]
    ), unit
